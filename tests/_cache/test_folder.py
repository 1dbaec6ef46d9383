"""Whatever happens to the folder, an entry is whole and ours, or else missing."""

import errno
import hashlib
import os
import pickle
import tempfile
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpatankar._cache import folder, plain_data
from jaxpatankar.cli import main
from jaxpatankar.mechanisms.formulas.formula import TIME, call

pytestmark = pytest.mark.usefixtures("cache")


def key(number=0):
    return hashlib.sha256(bytes([number])).digest()


def only_file():
    (entry,) = folder.entries()
    return entry.path


def test_the_folder_is_the_users_unless_another_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv(folder.VARIABLE)
    folder.write(key(), b"kept")
    assert only_file().is_relative_to(tmp_path)
    assert only_file().parent.name == "jaxpatankar"
    assert only_file().stat().st_mode & 0o777 == 0o600
    assert only_file().parent.stat().st_mode & 0o777 == 0o700
    for value in ("off", "OFF"):
        monkeypatch.setenv(folder.VARIABLE, value)
        assert folder.read(key()) is None
    monkeypatch.setenv(folder.VARIABLE, "~/other")
    assert folder.location() == tmp_path / "other"


def test_an_entry_with_any_byte_changed_or_lost_is_missing():
    folder.write(key(), b"content")
    path = only_file()
    sound = path.read_bytes()
    for k in range(len(sound)):
        for damaged in (sound[:k], sound[:k] + bytes([sound[k] ^ 1]) + sound[k + 1 :]):
            path.write_bytes(damaged)
            assert folder.read(key()) is None
    path.write_bytes(sound)
    assert folder.read(key()) == b"content"


def test_an_entry_under_another_name_is_missing():
    folder.write(key(), b"content")
    only_file().rename(only_file().with_stem(key(1).hex()))
    assert folder.read(key(1)) is None


@pytest.mark.parametrize("kind", ["link", "pipe", "folder"])
def test_only_a_plain_file_is_read(kind, tmp_path):
    folder.write(key(), b"content")
    path = only_file()
    moved = path.rename(tmp_path / "moved")
    {"link": lambda x: x.symlink_to(moved), "pipe": os.mkfifo, "folder": os.mkdir}[
        kind
    ](path)
    assert folder.read(key()) is None
    folder.write(key(), b"new")
    assert folder.read(key()) == (None if kind == "folder" else b"new")


def test_what_another_user_could_have_written_is_not_read(cache, monkeypatch):
    folder.write(key(), b"content")
    for place, open_mode, own in ((only_file(), 0o620, 0o600), (cache, 0o777, 0o755)):
        place.chmod(open_mode)
        assert folder.read(key()) is None
        place.chmod(own)
        assert folder.read(key()) == b"content"
    monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
    assert folder.read(key()) is None
    folder.write(key(1), b"content")
    assert len(folder.entries()) == 1


@pytest.mark.parametrize(
    ("module", "name", "code"),
    [(tempfile, "mkstemp", errno.EROFS), (os, "replace", errno.ENOSPC)],
)
def test_a_write_that_fails_leaves_nothing(module, name, code, monkeypatch, cache):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(module, name, refuse)
    folder.write(key(), b"content")
    assert folder.read(key()) is None
    assert not list(cache.iterdir())


def test_the_entries_that_are_longest_idle_make_room(monkeypatch, cache):
    monkeypatch.setattr(folder, "MOST_BYTES", 50_000)
    for k in range(4):
        folder.write(key(k), bytes(10_000))
        os.utime(folder.entries()[-1].path, (k, k))
    (cache / "notes.txt").write_bytes(bytes(100_000))
    folder.read(key(0))
    folder.write(key(4), bytes(10_000))
    folder.write(key(5), bytes(20_000))
    assert [k for k in range(6) if folder.read(key(k))] == [0, 2, 3, 4]
    assert (cache / "notes.txt").exists()


def test_many_at_once_see_whole_entries_or_none(monkeypatch):
    monkeypatch.setattr(folder, "MOST_BYTES", 500_000)

    def work(k):
        content = bytes([k % 7]) * 100_000
        folder.write(key(k % 7), content)
        if k % 50 == 0:
            folder.shrink(0)
        return {None: "missing", content: "whole"}[folder.read(key(k % 7))]

    with ThreadPoolExecutor(8) as pool:
        assert "whole" in set(pool.map(work, range(400)))


def test_the_command_shows_and_clears_only_the_entries(cache, capsys, monkeypatch):
    assert main(["cache"]) == 0
    assert "entries  0" in capsys.readouterr().out
    folder.write(key(), bytes(2_000_000))
    (cache / "model.kernel").touch()
    assert main(["cache"]) == 0
    shown = capsys.readouterr().out
    assert all(x in shown for x in (str(cache), "entries  1", "2.0 MB"))
    assert main(["cache", "clear"]) == 0
    assert [x.name for x in cache.iterdir()] == ["model.kernel"]
    cache.chmod(0o777)
    main(["cache"])
    assert "Nothing can be kept" in capsys.readouterr().out
    monkeypatch.setenv(folder.VARIABLE, "off")
    main(["cache", "clear"])
    assert "is off" in capsys.readouterr().out


ATOMS = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
ATOMS |= st.binary() | st.fractions()
VALUES = st.recursive(
    ATOMS,
    lambda parts: (
        st.lists(parts) | st.tuples(parts, parts) | st.dictionaries(ATOMS, parts)
    ),
    max_leaves=12,
)


def test_plain_data_comes_back_as_it_was():
    @given(VALUES)
    def check(value):
        plain_data.store(key(), [value])
        assert repr(plain_data.load(key())) == repr([value])

    check()


def test_arrays_and_formulas_come_back_too():
    formula = TIME
    for _ in range(60):  # As a tree, this would have 2**60 parts.
        formula = call("add", formula, formula)
    table, shape = np.arange(6, dtype=np.int32), jax.ShapeDtypeStruct((2, 0), bool)
    plain_data.store(key(), (formula, table.reshape(2, 3).T, shape, Fraction(1, 3)))
    found = plain_data.load(key())
    assert found[0] is formula
    np.testing.assert_array_equal(found[1], table.reshape(2, 3).T, strict=True)
    assert found[2:] == (shape, Fraction(1, 3))


@pytest.mark.parametrize("value", [print, pickle.Pickler, object(), folder.location])
def test_nothing_else_is_kept(value):
    plain_data.store(key(), [value])
    assert not folder.entries()
