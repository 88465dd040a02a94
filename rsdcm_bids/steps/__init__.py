"""What the commands do, each step a plain function that needs no nipype. Private."""
