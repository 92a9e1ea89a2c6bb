import os

import pytest

from mojette_ecc.sidecar.format import layout
from mojette_ecc.sidecar.protect import grouping
from mojette_ecc.support import spilling


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Thousands of syncs would take most of the time, and no test here cuts the power.
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def small_bands(monkeypatch):
    monkeypatch.setattr(layout, "BAND_BYTES", 200_000)


@pytest.fixture
def small_groups(monkeypatch):
    monkeypatch.setattr(grouping, "_GROUP_WEIGHT", 1 << 20)


@pytest.fixture
def little_memory(monkeypatch):
    """Lists of files go to the temporary folder, as those of a large folder do."""
    monkeypatch.setattr(spilling, "HELD", 3)
    monkeypatch.setattr(spilling, "MEMORY_BYTES", 100)
