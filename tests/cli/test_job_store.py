import pandas as pd
import pytest

from torchlattice.cli.settings import defaults, essential

STORE = ["store=gas", "store.injection=5000", "store.withdrawal=5000", "store.least=[[2,450000]]"]


def test_a_store_adds_its_decisions_to_the_output(command, small, tmp_path):
    status, out, _ = command(*small[:-1], *STORE, "output=job")
    assert status == 0 and "Inject now" in out and "converged" in out
    schedule = pd.read_csv(tmp_path / "job/schedule.csv")
    assert schedule["stage"].tolist() == [0, 1, 2] and schedule["level_p05"][1] >= 450_000 - 1e-3
    assert schedule["injected_p95"].max() <= 5000 * 365.25 / 12 + 1e-3
    promised = next(line.split()[-1] for line in out.splitlines() if "Promised" in line)
    assert promised in (tmp_path / "job/report.html").read_text()

    assert command("report", "job", "output=again").status == 0
    assert promised in (tmp_path / "again/report.html").read_text()
    assert promised in command("job/config.yaml", "report=false", "output=copy").out
    assert "policy.safetensors, job/schedule.csv" in command(*small, "output=job").out


def test_terms_may_come_from_a_file_of_their_own(command, small, tmp_path):
    (tmp_path / "mine.yaml").write_text("capacity: 10\ninitial: 10\nfinal: 0\nwithdrawal: 1\n")
    status, _, _ = command(*small, "store=mine.yaml", "output=job")
    assert status == 0 and pd.read_csv(tmp_path / "job/schedule.csv")["withdrawn_mean"].sum() == pytest.approx(10, 0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["store.capacity=5"], "It needs store=gas"),
        (["store=gas", "store.capcity=5"], "Did you mean 'store.capacity'"),
        (["store=gas", "store.tolerance=2"], "store.tolerance must be above 0 and below 1"),
        (["store=gas", "store.days=7"], "store.days is the length of a step in paths.file"),
        (["store=gas", "store.injection=1", "store.final=900000"], "cannot meet store.final"),
    ],
)
def test_wrong_terms_are_refused_and_nothing_is_written(refusal, small, tmp_path, settings, message):
    assert message in refusal(*small, *settings, "output=job")
    assert not list(tmp_path.glob("job/*.safetensors"))


def test_a_job_without_a_store_keeps_its_folder_and_config():
    assert "store" not in essential(defaults())
