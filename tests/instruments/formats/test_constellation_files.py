import json

import numpy as np
import pytest

from ampbench.dsp.constellations import Constellation
from ampbench.dsp.errors import InputError
from ampbench.instruments.formats import load_constellation, save_constellation

POINTS = [[3, 0], [0, 3], [-3, 0], [0, -3]]
GRAY = [1, 1j, -1j, -1]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"points": POINTS, "labels": [0, 1, 3, 2], "psnr_db": 15}),
        json.dumps({"Points": POINTS, "labels": ["00", "01", "11", "10"]}),
        "label,I,Q\n0,3,0\n1,0,3\n3,-3,0\n2,0,-3",
        "im;re;bits\n0;0,5;00\n0,5;0;01\n0;-0,5;11\n-0,5;0;10",
        "index,x,y,label\n0,3,0,0\n1,0,3,1\n2,-3,0,3\n3,0,-3,2",
        "3 0 0\n0 3 1\n-3 0 3\n0 -3 2",
        "label,radius,angle_deg\n0,1,0\n1,1,90\n3,1,180\n2,1,270",
    ],
)
def test_each_label_lands_on_its_own_point(tmp_path, text):
    (tmp_path / "mine.txt").write_text(text)
    found = load_constellation("mine.txt", folder=tmp_path, warn=pytest.fail)
    assert found.points == pytest.approx(GRAY)


def test_a_table_without_labels_warns(tmp_path):
    (tmp_path / "a.csv").write_text("3,0\n0,3\n0,-3\n-3,0")
    with pytest.warns(UserWarning, match="no labels"):
        assert load_constellation(tmp_path / "a.csv").points == pytest.approx(GRAY)


def test_probabilities_follow_their_points_and_are_saved(tmp_path):
    path = tmp_path / "a.json"
    fields = {"points": POINTS, "labels": [1, 2, 3, 0], "probabilities": [0.1, 0.2, 0.3, 0.4]}
    path.write_text(json.dumps(fields))
    save_constellation(path, load_constellation(path))
    saved = json.loads(path.read_text())
    assert np.array(saved["points"]) == pytest.approx(np.array([[0, -1], [1, 0], [0, 1], [-1, 0]]))
    assert saved["probabilities"] == pytest.approx([0.4, 0.1, 0.2, 0.3])
    assert saved["format_version"] == 1


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"lables": [0, 1, 3, 2]}, "Did you mean 'labels'"),
        ({"labels": [0, 1, 1, 2]}, "each used once"),
        ({"labels": [0, 1]}, "2 labels for 4 points"),
        ({"labels": "0132"}, "must be a list"),
        ({"points": [1, 2, 3]}, "pairs"),
        ({"points": [[1, 2], [3]]}, "pairs"),
        ({"points": [[1, 2], [1, 2]]}, "Point 1 repeats"),
        ({"points": [[1, 2], [1, None]]}, "Point 1 is not finite"),
        ({"probabilities": [1, 1, 1, 1]}, "sum to 4"),
        ({"format_version": 2}, "Upgrade"),
    ],
)
def test_a_bad_file_is_refused_by_its_cause(tmp_path, fields, cause):
    (tmp_path / "a.json").write_text(json.dumps({"points": POINTS} | fields))
    with pytest.raises(InputError, match=f"a.json.*{cause}"):
        load_constellation(tmp_path / "a.json")


@pytest.mark.parametrize("name", ["a.json", "a.csv"])
def test_a_mutated_file_is_read_or_refused(tmp_path, name):
    path, rng = tmp_path / name, np.random.default_rng(3)
    path.write_text("label,I,Q\n0,3,0\n1,0,3\n3,-3,0\n2,0,-3")
    if name == "a.json":
        save_constellation(path, Constellation(GRAY, probabilities=[0.25] * 4))
    whole, refused = path.read_text(), 0
    for _ in range(150):
        at = rng.integers(len(whole))
        path.write_text(
            whole[:at] + rng.choice([*'[]{},;"-e9 \n', "nan", "1e999"]) + whole[at + 1 :]
        )
        try:
            assert np.isfinite(load_constellation(path, warn=len).points).all()
        except InputError:
            refused += 1
    assert 0 < refused < 150
