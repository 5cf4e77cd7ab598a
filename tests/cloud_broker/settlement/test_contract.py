import pytest

from cloud_broker.settlement.contract import load_contract
from cloud_broker.settlement.one_off import check_covers
from mries.deploy.membership import update_regions
from mries.deploy.split import split_case
from mries_common.errors import InputError
from sim.participants import write_cloud
from sim.partition import partition
from tests.edge_agent.billing.worked import two_hours


def test_an_owner_that_joins_brings_its_share_and_the_operators_edits_stay(tmp_path):
    case = two_hours(shares=(2, 1, 0.5))
    split_case(case.model_copy(update={"regions": case.regions[:2]}), tmp_path / "site", enrol=True)
    path = tmp_path / "site/cloud/settlement.toml"
    path.write_text(path.read_text().replace("2.0", "3  # agreed in May"))
    update_regions(case, tmp_path / "site")
    assert load_contract(path.parent).terms.shares == {"plant": 3, "houses": 1, "shop": 0.5}
    assert "agreed in May" in path.read_text()


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("settlement.toml", '"shop"', '"shopp"', "a share for 'shopp'"),
        ("settlement.toml", "2.0", "0", "shares.plant"),
        ("settlement.toml", '"heat_price"', '"gas"', "'gas' is a column of prices.csv"),
        ("heat_prices.csv", "09:00,0.05", "09:00,cheap", "heat_prices.csv, row 3"),
        ("heat_prices.csv", "2026-01-15T09:00,0.05\n", "", "a price for each row"),
    ],
)
def test_a_wrong_contract_is_refused_before_a_run(tmp_path, file, old, new, words):
    case = two_hours(shares=(2, 1, 1), heat_price="heat_price")
    write_cloud(case, system := partition(case).system, tmp_path, None)
    path = tmp_path / "cloud" / file
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        check_covers(load_contract(path.parent), system)
