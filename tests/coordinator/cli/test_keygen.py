from agent.common import keys
from coordinator.cli.main import main


def test_a_new_key_is_private_and_is_never_overwritten(tmp_path, capsys):
    path = tmp_path / "k"
    assert main(["keygen", str(path)]) == 0
    first = keys.read(path)
    assert path.stat().st_mode & 0o777 == 0o600
    assert main(["keygen", str(path)]) == 2
    assert main(["keygen", str(path), "--if-missing"]) == 0
    assert keys.read(path) == first
    assert first[0].hex() not in "".join(capsys.readouterr())


def test_standard_output_is_a_key_file(tmp_path, capsys):
    assert main(["keygen"]) == 0
    (tmp_path / "k").write_text(capsys.readouterr().out)
    assert len(keys.read(tmp_path / "k")) == 1


def test_a_rotation_keeps_its_order_and_the_files_permissions(tmp_path):
    path = tmp_path / "k"
    keys.create(path)
    path.chmod(0o640)
    [old] = keys.read(path)

    def rotate(step):
        return main(["keygen", str(path), "--rotate", step]), keys.read(path)

    assert rotate("use") == rotate("finish") == (2, (old,))
    _, (_, new) = rotate("add")
    assert rotate("add") == (2, (old, new))
    assert rotate("use") == (0, (new, old))
    assert rotate("finish") == (0, (new,))
    assert path.stat().st_mode & 0o777 == 0o640
