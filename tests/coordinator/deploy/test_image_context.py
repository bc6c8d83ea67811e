"""What `fairhop image` hands to the engine."""

from coordinator.deploy import image


def test_compiled_modules_stay_out_of_the_image(tmp_path, monkeypatch):
    root, context = tmp_path / "root", tmp_path / "context"
    for package in "agent", "coordinator":
        (root / package).mkdir(parents=True)
        (root / package / "node.py").touch()
        (root / package / "node.cpython-311-x86_64-linux-gnu.so").touch()
    monkeypatch.setattr(image, "_ROOT", root)
    monkeypatch.setattr(image, "_project_file", str)
    image._fill(context)
    assert [file.name for file in (context / "agent").iterdir()] == ["node.py"]
