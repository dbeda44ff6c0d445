import html
from pathlib import Path

import numpy as np
import pytest

import torchlattice as tl
from tests.processes.histories import dated, power, reverting, stage_moments

QUICK = ["nodes=6", "output=out"]


def saved():
    return tl.load("out/lattice.safetensors")


def test_the_command_and_the_report_say_which_model_won_and_by_how_much(command):
    power("2023-10-28 23:00", days=40, zone="Europe/Berlin").to_csv("power.csv")
    status, out, _ = command("data.path=power.csv", "data.timezone=Europe/Berlin", "step=hour", "steps=6", *QUICK)
    choice = saved().notes[0]
    assert status == 0 and choice.startswith("Chose model=energy") and "arima_garch by" in choice
    assert choice in out and choice in html.unescape(Path("out/report.html").read_text())
    assert "2023-10-29T02:00:00+02:00" in out and "2023-10-29T02:00:00+01:00" in out
    assert command("check", "out", "data.path=power.csv", "data.timezone=Europe/Berlin", "step=hour").status == 0


def test_a_curve_selects_the_energy_model_and_drives_a_store_through_a_clock_change(command):
    (power("2023-10-28 23:00", days=40, zone="Europe/Berlin") + 40).to_csv("power.csv")
    curve = "model.curve={2023-10-29:90,2023-10-30:120}"
    settings = ["data.timezone=Europe/Berlin", "step=12h", "steps=4", curve, "model.country=NO", "store=gas"]
    status, out, err = command("data.path=power.csv", *settings, "report=false", *QUICK)
    assert status == 0 and "model=energy" in out and "arbitrage-free" in out, err
    means = stage_moments(saved())[0]
    assert [np.average(means[:2], weights=[13, 12]), means[2:].mean()] == pytest.approx([90, 120])


@pytest.mark.parametrize(("days", "step"), [(5, "1h"), (40, "1D"), (200, "1M")])
def test_the_default_step_of_hourly_prices_suits_their_span(command, days, step):
    power(days=days).to_csv("power.csv")
    assert command("data.path=power.csv", "steps=2", "report=false", *QUICK).status == 0
    assert saved().context.model["fit"]["step"] == step


def test_an_arima_option_selects_it_and_the_guard_speaks_once(command, refusal):
    dated({"gas": 3.5 * np.exp(0.5 * reverting(600, 0.9))}, "7D").to_csv("gas.csv")
    status, out, err = command("data.path=gas.csv", "model.order=[0,1,0]", "report=false", *QUICK)
    assert status == 0 and "model=arima_garch" in out
    assert (out + err).count("far outside") == out.count("\nWarning: The lattice takes 'gas'") == 1
    assert "model.order selects arima_garch" in refusal("data.path=gas.csv", "model.order=[0,1,0]", "model.country=DE")


def test_hull_white_takes_its_curve_on_the_command_line(command, refusal):
    status, out, _ = command("model=hull_white", "model.curve={1Y:0.03,5:0.04}", "step=year", "steps=3", *QUICK)
    assert status == 0 and "arbitrage-free" in out and saved().nodes[0].item() == pytest.approx(0.03)
    assert "must map maturities" in refusal("model=hull_white")
