import pytest

from coordinator.cli.main import main


@pytest.fixture
def fairhop_here(tmp_path, monkeypatch, capsys):
    """Run the `fairhop` command in this process and the test's folder, and return what it said."""
    monkeypatch.chdir(tmp_path)

    def run(*words, expect=0):
        code, said = main(list(map(str, words))), capsys.readouterr()
        assert code == expect, said.err
        return said

    return run
