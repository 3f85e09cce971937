import pytest

from genroutd.core.base.settings import SettingError, Settings


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"gene_lenght": 3}, "gene_lenght: no such setting; did you mean gene_length?"),
        ({"scheme": "linage"}, "did you mean lineage?"),
        ({"base": 1}, "base: must be from 2 to 256, not 1"),
        ({"base": True}, "base: must be a whole number"),
        ({"distribution": float("nan")}, "distribution: must be from 0 to 1"),
        ({"prefix": "fd00::/48"}, "prefix: must be a unicast /64"),
        ({"address_length": 3}, "gene_length: must not be more than address_length"),
    ],
)
def test_a_bad_setting_is_named(values, message):
    with pytest.raises(SettingError) as caught:
        Settings().updated(values)
    assert message in str(caught.value)


def test_other_spellings_of_a_value_are_the_same_setting():
    untidy = Settings(scheme="Drift", gene_count=3, prefix="FD00:0::/64")
    assert untidy == Settings(scheme="drift", gene_count=3.0, prefix="fd00::/64")
