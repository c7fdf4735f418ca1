import json
import shutil
from datetime import date
from pathlib import Path

import pytest

from benchmarks.automated import even_firm
from tests.nightly.days import Site
from tests.samples import address
from tmmsb_spark.storage.model_folder import read_model
from tmmsb_spark.workflows.nightly.fitting import Choices
from tmmsb_spark.workflows.nightly.store import Store

RELEASED = Path(__file__).parents[1] / "stored" / "nightly-1"


def test_the_nights_of_a_released_store_show_what_it_chose(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "store")
    store, model = Store.at(str(folder)), read_model(str(folder / "models/2024-12-03"))

    def with_fit(day, **facts):
        record = store.record(date(2024, 12, day))
        record["fit"] |= facts
        (folder / f"runs/2024-12-0{day}.json").write_text(json.dumps(record))
        return Choices.of(model, store, "settings")

    assert with_fit(2) == Choices(groups=True, k=False, home=True, messages=240)
    model.info["selection"] = {"k": 2}
    assert with_fit(2).k and with_fit(2).are_outgrown(481) and not with_fit(2).are_outgrown(480)
    assert not with_fit(3, refit_reason="the options have changed").home
    assert not with_fit(2, started_from="file:///models/ours").are_outgrown(10_000)


@pytest.mark.slow
@pytest.mark.parametrize("given", [(), ("--k", 2, "--home", "none")])
def test_what_was_chosen_on_a_trickle_is_chosen_again(spark, tmp_path, capsys, given):
    site = Site(tmp_path)
    lines = [
        f"t{i},2024-12-01T{i:02}:00:00Z,{address(i % 4)},a{i % 3}@b{i}.org\n" for i in range(12)
    ]
    for i, (sender, to) in enumerate(even_firm(80, 4, 2400, seed=0)):
        people = f"{address(sender)},{';'.join(map(address, to))}"
        lines.append(f"m{i},2024-12-02T{i // 100:02}:{i % 60:02}:00Z,{people}\n")
    site.log(lines)
    assert site.night("2024-12-01", *given) == 0
    assert site.model().parameters.k != 4 and not site.model().home
    assert site.night("2024-12-02") == 0
    found = site.model().parameters.k, site.model().home
    assert found == ((2, ()) if given else (4, ("example.com",)))
    what = "the groups" if given else "k, the home and the groups"
    assert f"since {what} were chosen, so they were chosen again" in capsys.readouterr().out
    assert site.model().info["nightly"]["chosen"]["messages"] == len(lines)
