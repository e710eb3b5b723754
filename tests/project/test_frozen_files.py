"""What a release has pinned is never edited or regenerated."""

import hashlib
from pathlib import Path

import pytest

# The SHA-256 of each folder's file names and contents.
FROZEN = {
    "releases/6907b50": "e54e53c3f92886b4640c7a88dae2b0d43a08b9a2ba56c743eef8fd813da04ec3",
    "releases/3a2d4f9": "6f3f07489ad7d83de43e630c4c628c960cbd25193beefe81a004d7630ed348d6",
    "saved_models/v1": "bed0170a38ff2222d629de67ac720d50509eb42b8d94750c96db7723819cd7ad",
    "saved_models/v2": "c2f150df377b16e36bdcd5817f24c263fe8ce9b4626b9381a53ac54233db95fd",
}


def digest(folder):
    total = hashlib.sha256()
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        total.update(path.relative_to(folder).as_posix().encode())
        total.update(path.read_bytes())
    return total.hexdigest()


@pytest.mark.parametrize("folder", FROZEN)
def test_a_released_folder_is_as_it_was(folder):
    assert digest(Path(__file__).parents[1] / folder) == FROZEN[folder]
