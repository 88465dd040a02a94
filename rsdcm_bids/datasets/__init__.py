"""fMRIPrep's and XCP-D's folders: finding, reading and denoising runs. Only reads. Private."""
