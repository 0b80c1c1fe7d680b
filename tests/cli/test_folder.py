from pathlib import Path

import pytest

from pymc_moe.cli import outputs
from pymc_moe.cli.folder import locked

USUAL = ["fit.nc", "memberships.csv", "report.html"]
MORE = ["fit-2-classes.nc", "fit-full-3-classes.nc", "report.md", "figures/figure-1.png"]


def publish(folder, names, text, overwrite=True, inputs=()):
    with locked(outputs.Folder(folder, inputs), overwrite) as results:
        results.begin(names, [])
        outputs.write({results.staging / name: text.encode() for name in names})
        return results.publish(names)


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    visible = (path for path in found if not path.name.startswith("."))
    return {path.relative_to(folder).as_posix(): path.read_text() for path in visible}


def test_an_earlier_set_goes_and_the_users_files_stay(tmp_path):
    publish(tmp_path, USUAL + MORE, "old")
    mine = dict.fromkeys(["notes.txt", "report.docx", "report.pdf", "figures/figure-9.png"], "mine")
    for name in mine:
        (tmp_path / name).write_text("mine")
    (tmp_path / "fit.nc").chmod(0o600)
    mode = (tmp_path / "fit.nc").stat().st_mode
    with pytest.raises(FileExistsError, match=r"fit-2-classes\.nc.*--overwrite"):
        publish(tmp_path, USUAL, "new", overwrite=False)
    assert publish(tmp_path, USUAL, "new") == []
    assert files(tmp_path) == dict.fromkeys(USUAL, "new") | mine
    assert (tmp_path / "fit.nc").stat().st_mode == mode
    assert not (tmp_path / "unfinished-run").exists()


def test_what_may_be_someones_work_is_set_aside(tmp_path):
    publish(tmp_path, [*USUAL, "report.md"], "old")
    (tmp_path / "report.md").write_text("edited")
    (tmp_path / "report.tex").write_text("mine")
    assert len(publish(tmp_path, [*USUAL, "report.tex"], "new")) == 2
    aside = {"earlier-1/report.md": "edited", "earlier-1/report.tex": "mine"}
    assert files(tmp_path) == dict.fromkeys([*USUAL, "report.tex"], "new") | aside


def test_a_set_with_no_record_is_set_aside_whole_but_for_the_input(tmp_path):
    for name in [*USUAL, "report.md", "report.xlsx"]:
        (tmp_path / name).write_text("old")
    publish(tmp_path, USUAL, "new", inputs=[tmp_path / "report.xlsx"])
    aside = {f"earlier-1/{name}": "old" for name in [*USUAL, "report.md"]}
    assert files(tmp_path) == dict.fromkeys(USUAL, "new") | aside | {"report.xlsx": "old"}


@pytest.mark.parametrize("failing", range(12))
def test_sets_never_mix_and_a_failed_swap_is_undone(tmp_path, monkeypatch, failing):
    publish(tmp_path, USUAL + MORE, "old")
    rename = Path.rename
    calls = []

    def published():
        return {name: text for name, text in files(tmp_path).items() if "unfinished" not in name}

    def rename_or_fail(source, target):
        # This is what a run that is killed here would leave.
        assert len(set(published().values())) <= 1
        calls.append(source)
        if len(calls) == failing + 1:
            raise PermissionError("open in another program")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", rename_or_fail)
    with pytest.raises(PermissionError):
        publish(tmp_path, USUAL, "new")
    assert published() == dict.fromkeys(USUAL + MORE, "old")
    publish(tmp_path, USUAL, "new")
    assert files(tmp_path) == dict.fromkeys(USUAL, "new")


def test_a_second_run_is_kept_out_until_the_first_has_ended(tmp_path):
    with locked(outputs.Folder(tmp_path), True), pytest.raises(RuntimeError, match="Another run"):
        publish(tmp_path, USUAL, "second")
    assert files(tmp_path) == {}
    publish(tmp_path, USUAL, "second", overwrite=False)
