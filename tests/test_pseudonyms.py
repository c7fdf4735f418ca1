"""The keyed hashes themselves. tests/cli/test_pseudonyms.py follows them through the jobs."""

import pyarrow as pa
import pytest

from tmmsb_spark.errors import InputError
from tmmsb_spark.people.pseudonyms import PseudonymKey, check_key, key_id_of
from tmmsb_spark.readers.clean.addresses import clean_address
from tmmsb_spark.readers.log import batch_with_pseudonyms
from tmmsb_spark.storage.key_file import read_key

SECRET = "correct horse battery staple"
KEY, OTHER = PseudonymKey(SECRET.encode()), PseudonymKey(b"another secret of some length")


def test_pseudonyms_never_change():
    """Stored models hold them. The hashes are from `openssl dgst -sha256 -hmac`."""
    assert KEY.person("ana@example.com") == "p-5624fadf-8308e25a794b9e63"
    assert KEY.message("ana@example.com") == "m-5624fadf-026ecc6b8966cedbea8b59d949682f0f"


def test_a_pseudonym_survives_cleaning_and_is_not_hashed_again():
    person, message = KEY.person("ana@example.com"), KEY.message("<1@mx>")
    assert clean_address(person) == KEY.person(person) == person
    assert KEY.message(message) == message
    with pytest.raises(InputError, match=f"{KEY.id}.*{OTHER.id}"):
        OTHER.person(person)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_is_the_same_however_its_file_was_saved(tmp_path, encoding):
    (tmp_path / "key").write_bytes(f"{SECRET}\r\n".encode(encoding))
    assert read_key(tmp_path / "key").id == KEY.id
    assert SECRET not in repr(KEY)


def test_a_short_key_is_refused_and_a_secret_given_as_the_path_is_not_repeated(tmp_path):
    (tmp_path / "key").write_text("hunter2\n")
    with pytest.raises(InputError, match="openssl rand"):
        read_key(tmp_path / "key")
    with pytest.raises(InputError, match="cannot be read") as fault:
        read_key(SECRET)
    assert SECRET not in str(fault.value)


def test_people_show_which_key_made_them():
    addresses = pa.array(["ana@example.com", "p-12"])
    pseudonyms = KEY.people(addresses)
    assert (key_id_of(addresses), key_id_of(pseudonyms)) == (None, KEY.id)
    check_key("model", pseudonyms, KEY)
    check_key("model", addresses, None)
    for people, key, words in [
        (pseudonyms, OTHER, f"has id {OTHER.id}"),
        (pseudonyms, None, "no key was given"),
        (addresses, KEY, "made without"),
    ]:
        with pytest.raises(InputError, match=f"^model .*{words}"):
            check_key("model", people, key)


def test_a_batch_equals_its_rows_hashed_one_by_one():
    rows = [
        {"message_id": "0", "sender": "z", "recipients": ["y", "x"], "size": 0},
        {"message_id": None, "sender": "a", "recipients": [], "size": 1},
        {"message_id": "2", "sender": "b", "recipients": ["a", "c"], "size": 2},
    ]
    batch = pa.RecordBatch.from_pylist(rows).slice(1)
    a, b, c = map(KEY.person, "abc")
    assert batch_with_pseudonyms(batch, KEY).to_pylist() == [
        {"message_id": None, "sender": a, "recipients": [], "size": 1},
        {"message_id": KEY.message("2"), "sender": b, "recipients": [a, c], "size": 2},
    ]


def test_addresses_in_a_text_are_redacted():
    ana = KEY.person("ana@example.com")
    found = KEY.redact({"notes": ["Such as <Ana@example.com>, in mail/ana@example.com.", 3]})
    assert found == {"notes": [f"Such as <{ana}>, in mail/{ana}.", 3]}
