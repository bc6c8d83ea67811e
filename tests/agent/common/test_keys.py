import pytest

from agent.common import keys
from agent.common.errors import InputError


def test_the_first_key_signs_and_either_verifies():
    old, new = keys.generate(), keys.generate()
    tag = keys.Keyring(keys=[new, old]).sign(b"hello")
    assert keys.Keyring(keys=[old, new]).verifies(b"hello", tag)
    assert not keys.Keyring(keys=[old]).verifies(b"hello", tag)
    assert not keys.Keyring(keys=[new]).verifies(b"hullo", tag)
    assert not keys.Keyring(keys=[new]).verifies(b"hello", keys.Keyring().sign(b"hello"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_file_may_come_from_windows(tmp_path, encoding):
    key, path = keys.generate(), tmp_path / "k"
    path.write_bytes(f"\r\n {key.hex().upper()}  # ours\r\n".encode(encoding))
    assert keys.read(path) == (key,)


@pytest.mark.parametrize("text", ["", "ab" * 31, "ab" * 32 + "c", ("ab" * 32 + "\n") * 3])
def test_a_bad_file_is_not_quoted_and_leaves_the_keys_in_force(tmp_path, text):
    path = tmp_path / "k"
    keys.create(path)
    keyring = keys.Keyring(path)
    before = keyring.keys
    path.write_text(text)
    with pytest.raises(InputError) as refusal:
        keyring.reload()
    assert "abab" not in str(refusal.value)
    assert keyring.keys == before
