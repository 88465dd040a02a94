import json

import pandas as pd

from rsdcm_bids.derivatives._group_files import GroupFiles


def test_a_prediction_supersedes_only_that_of_its_own_target(tmp_path):
    files, predicted = GroupFiles(tmp_path / "group", "seg-Visual", "ar"), pd.DataFrame({"x": [1]})

    def write(target, score):
        scores = pd.DataFrame({"score": [score]})
        return files.write_prediction(scores, predicted, b"", {"Target": target})

    paths = [write("PANSS+", 1), write("PANSS-", 2), write("PANSS-", 3), write("PANSS+", 4)]
    assert [path.name.split("_")[-2] for path in paths[:2]] == ["target-PANSS", "target-PANSS2"]
    assert paths[:1:-1] == paths[:2]
    for path, target, score in zip(paths[:2], ("PANSS+", "PANSS-"), (4, 3), strict=True):
        assert json.loads(path.with_suffix(".json").read_text())["Target"] == target
        assert pd.read_csv(path, sep="\t")["score"].item() == score
