"""The commands, as a user types them."""

import ast
import errno
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcefilt as pf
from pcefilt.cli import main, run
from pcefilt.models import random_walk

NILE = pf.example_data("nile")
HEADER = "import sympy as sp\nimport pcefilt as pf\n"
BLACK_BOX = """import pcefilt as pf
def step(x, p, t0, t1):
    if t1 > 1880:
        {trouble}
    return x
model = pf.BlackBox(step, states=["{state}"], observe={{"flow": "{state}"}}, diffusion={{"{state}": 38.0}})
prior = {{"{state}": pf.normal(0, 1000)}}
noise_std = 123
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds nile.csv, checks its exit code, and returns its two outputs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    NILE.to_csv("nile.csv")

    def execute(line, code=0):
        assert main(shlex.split(line)) == code, capsys.readouterr().err
        return capsys.readouterr()

    return execute


def test_demo_prints_the_rates_and_overwrites_nothing(command):
    Path("pcefilt-demo.png").write_text("mine")
    row = next(line for line in command("demo").out.splitlines() if line.startswith("alpha"))
    mean, _, lower, upper = map(float, row.split()[1:])
    assert lower < mean < upper
    assert mean == pytest.approx(0.546864, abs=0.25 * 0.063)  # Stan's
    assert Path("pcefilt-demo.png").read_text() == "mine"
    assert Path("pcefilt-demo-2.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in command("demo -o pcefilt-demo.png", 2).err


def test_run_writes_what_the_library_computes(command):
    out = command("run random_walk nile.csv --noise flow=150 --prior 'level=normal(900,200)' --t0 1870").out
    prior = {**random_walk.prior, "level": pf.normal(900, 200)}
    expected = pf.smooth(random_walk.model, prior, NILE, noise_std=150, t0=1870)
    table = pf.read_data("nile-fit/estimates.csv")
    np.testing.assert_allclose(table["level_mean"], expected.mean["level"])
    np.testing.assert_allclose(table["level_97.5%"], expected.quantile(0.975)["level"])
    assert pf.load("nile-fit/result.pcefilt").log_likelihood == pytest.approx(expected.log_likelihood)
    assert f"{expected.log_likelihood:.6g}" in out
    assert Path("nile-fit/plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ("", "smoothed"),
        ("--smooth --lag 3", "smoothed"),
        ("--method gauss-newton", "filtered"),
        ("--method filter", "filtered"),
        ("--lag 3", "filtered"),
    ],
)
def test_run_filters_only_when_asked(command, options, kind):
    command(f"run random_walk nile.csv --no-plot {options}")
    assert pf.load("nile-fit/result.pcefilt").kind == kind


def test_run_finds_both_modes_when_the_noise_is_stated(command):
    source = "a = sp.Symbol('a')\nmodel = pf.Model({a: 0}, observe={'y': a**2})\nprior = {a: pf.normal(0.5, 1)}"
    Path("mine.py").write_text(HEADER + source)
    Path("mine.csv").write_text("time,y\n0,1\n")
    assert "Modes" in command("run mine.py --noise 0.05 --no-plot").out
    modes = pf.load("mine-fit/result.pcefilt").modes()
    assert modes["probability"][0] == pytest.approx(1 / (1 + np.exp(-1)), abs=0.01)


def test_outputs_are_replaced_only_when_asked(command):
    line = "run random_walk nile.csv --no-plot"
    command(f"{line} --tune --noise 10")
    variances = pd.read_csv("nile-fit/tuning.csv")["value"] ** 2
    np.testing.assert_allclose(variances, [15099, 1469.1], rtol=0.01)
    assert "nile-fit-2" in command(line).out
    assert "--force" in command(f"{line} -o nile-fit", 2).err
    command(f"{line} -o nile-fit --force")
    assert not Path("nile-fit/tuning.csv").exists()  # it would describe another fit
    assert "another of this command's files" in command("simulate random_walk --inputs nile.csv -o nile.csv -f", 2).err


@pytest.mark.parametrize(("option", "first"), [("", "nile-fit"), ("--force", "nile-fit"), ("-o fit", "fit")])
def test_overlapping_runs_keep_both_results(command, monkeypatch, option, first):
    line = f"run random_walk nile.csv --no-plot {option}"
    report = run._report

    def report_after_another_run(*arguments):
        monkeypatch.setattr(run, "_report", report)
        command(f"{line} --prior volatility=0")
        report(*arguments)

    monkeypatch.setattr(run, "_report", report_after_another_run)
    assert f"{first}-2." in command(line).out
    assert pf.load(f"{first}/result.pcefilt").known["volatility"] == 0
    assert pf.load(f"{first}-2/result.pcefilt").known["volatility"] > 0
    assert sorted(os.listdir(first)) == sorted(os.listdir(f"{first}-2"))


def test_a_file_that_appears_during_a_simulation_is_kept(command, monkeypatch):
    def write(frame, draft):
        frame.to_csv(draft)
        Path("truth.csv").write_text("mine")

    monkeypatch.setattr("pcefilt.cli.simulate.write_csv", write)
    assert "--force" in command("simulate random_walk --truth truth.csv", 2).err
    assert Path("truth.csv").read_text() == "mine"
    assert sorted(os.listdir()) == ["nile.csv", "truth.csv"]


def test_force_removes_nothing_from_a_folder_that_holds_no_earlier_run(command):
    Path("plot.png").write_text("mine")
    command("run random_walk nile.csv --no-plot -o . --force")
    assert Path("plot.png").read_text() == "mine"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_printed_model_is_in_the_encoding_that_python_reads(encoding):
    line = [sys.executable, "-m", "pcefilt", "models", "lorenz63"]
    printed = subprocess.run(line, capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": encoding})
    assert "§4.1" in ast.get_docstring(ast.parse(printed.stdout))


@pytest.mark.parametrize("name", ["random_walk", "lotka_volterra"])
def test_a_simulation_is_recovered(command, name):
    command(f"simulate {name} --truth truth.csv")
    assert "warning" not in command(f"run {name} --no-plot").err
    truth, summary = pf.read_data("truth.csv").iloc[-1], pd.read_csv(f"{name}-fit/summary.csv", index_col=0)
    np.testing.assert_array_less(abs(summary["mean"] - truth), 3.5 * summary["std"])
    assert "--force" in command(f"simulate {name}", 2).err


def test_a_printed_model_is_a_model_file(command):
    assert "lorenz63" in command("models").out
    Path("mine.py").write_text(command("models random_walk").out, encoding="utf-8")
    command("simulate mine.py --times 0:0.3:0.1 --noise 0 --prior level=5 --prior volatility=0")
    assert pf.read_data("mine.csv")["flow"].to_dict() == {0.0: 5, 0.1: 5, 0.2: 5, 0.3: 5}


def test_a_prior_on_the_command_line_comes_last_under_any_spelling(command):
    source = "from pcefilt.models.random_walk import *\nprior = {'level': 1, 'volatility': 0, sp.Symbol('level'): 2}"
    Path("mine.py").write_text(f"import sympy as sp\n{source}", encoding="utf-8")
    command("simulate mine.py --times 0:1:1 --noise 0 --prior level=5")
    assert pf.read_data("mine.csv")["flow"].tolist() == [5, 5]


def test_each_remedy_of_the_reader_can_be_followed(command):
    Path("log.csv").write_text("date;Q\n01/02/2024;1100\n02/02/2024;-9999\n03/02/2024;1000\n04/02/2024;1050\n")
    line = "run random_walk log.csv --no-plot"
    remedies = {
        "--dayfirst=True": "--dayfirst=True",
        "--time-unit=": "--time-unit=day",
        "--missing=-9999": "--missing=-9999",
        "--columns": "--columns Q=flow",
    }
    while remedies:
        error = command(line, 2).err
        line += " " + remedies.pop(next(hint for hint in remedies if hint in error))
    command(line)
    np.testing.assert_array_equal(pf.load("log-fit/result.pcefilt").data["flow"], [1100, np.nan, 1000, 1050])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run random_wlak nile.csv", "Did you mean 'random_walk'"),
        ("run nile.csv random_walk", "MODEL comes first"),
        ("run random_walk absent.csv", "Cannot read absent.csv"),
        ("run random_walk nile.csv --prior levle=1", "Did you mean 'level'"),
        ("run random_walk nile.csv --prior 'level=cauchy(0,1)'", "normal(MEAN,STD)"),
        ("run random_walk nile.csv --prior 'level=normal(0,-1)'", "--prior level"),
        ("run random_walk nile.csv --noise flwo=1", "Did you mean 'flow'"),
        ("run random_walk nile.csv --noise=-1", "not negative"),
        ("run random_walk nile.csv --degree 0", "at least 1"),
        ("run random_walk nile.csv --t0 soon", "soon"),
        ("run random_walk nile.csv --smooth --method filter", "cannot smooth"),
        ("run random_walk nile.csv -o nile.csv/inside", "not a folder"),
        ("simulate random_walk --times 5:0:1", "START:STOP:STEP"),
        ("demo -o plot.txt", ".png"),
        ("models lorenz36", "Did you mean"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(command, line, message):
    assert message in command(line, 2).err
    assert [path.name for path in Path().iterdir()] == ["nile.csv"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (HEADER + "model = pf.Model({x: 0})", "mine.py, line 3: NameError"),
        (HEADER + "\nmodel = (", "mine.py, line 4: SyntaxError"),
        (HEADER + "model = pf.Model({})", "mine.py, line 3: The equations"),
        (HEADER + "raise SystemExit", "mine.py, line 3"),
        (HEADER + "model = pf.Model({'flow': 0})", "does not define `prior`"),
        (BLACK_BOX.format(trouble="x[5]", state="level"), "mine.py, line 4: IndexError"),
    ],
)
def test_a_mistake_in_the_model_file_names_its_line(command, source, message):
    Path("mine.py").write_text(source)
    assert message in command("run mine.py nile.csv", 2).err


@pytest.mark.parametrize(("trouble", "code"), [("return x * float('nan')", 3), ("raise KeyboardInterrupt", 130)])
def test_the_rows_before_a_stop_are_written(command, trouble, code):
    Path("mine.py").write_text(BLACK_BOX.format(trouble=trouble, state="=SUM(A1)"))
    assert "first 10 of 100 rows" in command("run mine.py nile.csv --no-plot --method gauss-newton", code).err
    assert pf.load("nile-fit/result.pcefilt").data.index[-1] == 1880
    assert pd.read_csv("nile-fit/summary.csv")["name"].tolist() == ["'=SUM(A1)"]
    assert pd.read_csv("nile-fit/estimates.csv").columns[1] == "'=SUM(A1)_mean"


def test_a_warning_is_printed_once_in_the_commands_terms(command):
    error = command("run random_walk nile.csv --noise 10 --no-plot").err
    assert error.count("pcefilt: warning:") == 1
    assert "--tune" in error
    assert "AccuracyWarning" not in error


def test_help_and_version(command):
    for name in ("", "demo", "run", "simulate", "models"):
        assert command(f"{name} --help").out.startswith(f"usage: pcefilt {name}")
    process = subprocess.run([sys.executable, "-m", "pcefilt", "--version"], capture_output=True, text=True, check=True)
    assert process.stdout.split() == ["pcefilt", pf.__version__]


def test_run_without_data_asks_for_them(command):
    assert "DATA is missing" in command("run sir", 2).err


@pytest.mark.parametrize("noise", ["", "noise_std = pf.lognormal(5, 1)"])
def test_run_infers_a_noise_that_is_not_known(command, noise):
    Path("mine.py").write_text(
        f"{HEADER}model = pf.Model({{'flow': 0}})\nprior = {{'flow': pf.normal(0, 1e4)}}\n{noise}"
    )
    out = command("run mine.py nile.csv --no-plot").out
    found = pd.read_csv("nile-fit/summary.csv", index_col=0)["mean"]
    assert "smoothed" in out and "Verified: " in out
    assert found.tolist() == pytest.approx([NILE["flow"].mean(), NILE["flow"].std()], rel=0.015)
    assert "--noise STD" in command("run mine.py nile.csv --method enkf", 2).err


LEVEL = HEADER + "model = pf.Model({'flow': 0})\nprior = {'flow': pf.each(pf.normal(0, 1e4))}\nnoise_std = 1.0"


@pytest.mark.parametrize(
    ("files", "options"),
    [
        ({"A.csv": "time,flow|0,10|1,12", "B.csv": "time,flow|0,5|1,3"}, ""),
        ({"runs.csv": "run,time,flow|A,0,10|B,0,5|A,1,12|B,1,3"}, "--experiment run"),
        ({"runs.csv": "t,what,v,run|0,flow,10,A|1,flow,12,A|7,flow,5,B|8,flow,3,B"}, "--long what v --experiment 3"),
    ],
)
def test_run_fits_several_experiments(command, files, options):
    Path("mine.py").write_text(LEVEL)
    for name, text in files.items():
        Path(name).write_text(text.replace("|", "\n"))
    assert "warning" not in command(f"run mine.py {' '.join(files)} {options} -o fit --no-plot").err
    summary = pd.read_csv("fit/summary.csv", index_col=0).loc[["flow[A]", "flow[B]"], ["mean", "std"]]
    np.testing.assert_allclose(summary, [[11, 0.5**0.5], [4, 0.5**0.5]], rtol=0.01)
    estimates = pf.read_data("fit/estimates.csv", experiment=0)
    np.testing.assert_allclose(estimates.loc["B", "flow_mean"], 4, rtol=0.01)


def test_the_remedy_for_merged_groups_can_be_followed(command):
    Path("mine.py").write_text(LEVEL)
    Path("runs.csv").write_text("run,time,sensor,value\nA,0,flow,10\nA,1,T,20\nB,0,flow,5\nB,1,T,21\n")
    said = command("run mine.py runs.csv --no-plot", 2).err
    assert "pass --experiment=run." in said
    assert "(--columns run=)" in said
    line = "run mine.py runs.csv --no-plot --experiment run --long sensor value"
    assert "of 2 experiments" in command(line).out


def test_a_mistake_in_the_model_file_is_worded_for_python(command):
    Path("log.csv").write_text("date,flow\n2024-01-01,1\n2024-01-02,2\n")
    Path("mine.py").write_text("import pcefilt as pf\npf.read_data('log.csv')\n")
    assert "Pass time_unit='s'" in command("run mine.py log.csv", 2).err
    assert "Pass --time-unit=s" in command("run random_walk log.csv", 2).err
    with pytest.raises(pf.DataError, match="Pass time_unit='s'"):
        pf.read_data("log.csv")


def test_the_remedy_for_several_tables_can_be_followed(command):
    Path("plate.csv").write_text("OD600\nTime,flow\n0,0.1\n1,0.2\n\nGFP\nTime,flow\n0,150\n1,340\n")
    assert "Choose one with --table," in command("run random_walk plate.csv", 2).err
    for table, readings in enumerate([[0.1, 0.2], [150, 340]]):
        command(f"run random_walk plate.csv --no-plot --table {table} -o fit-{table}")
        assert pf.load(f"fit-{table}/result.pcefilt").data["flow"].tolist() == readings


def test_the_remedy_for_times_across_the_columns_can_be_followed(command):
    Path("plate.csv").write_text("Cycle Nr.,1,2,3\nTime [s],0,600,1200\nflow,0.10,0.14,0.20\n")
    assert "pass --transpose." in command("run random_walk plate.csv", 2).err
    command("run random_walk plate.csv --transpose --no-plot")
    assert pf.load("plate-fit/result.pcefilt").data["flow"].to_dict() == {0: 0.1, 600: 0.14, 1200: 0.2}


def test_simulate_reads_its_inputs_with_the_options_of_run(command):
    source = "x, u = sp.symbols('x u')\nmodel = pf.Model({x: u}, inputs=[u])\nprior = {x: 0}\nnoise_std = 0"
    Path("mine.py").write_text(HEADER + source)
    Path("pump.csv").write_text("time,0,1,2\nu,2,3,0\n")
    assert "--inputs" in command("simulate mine.py --transpose", 2).err
    command("simulate mine.py --inputs pump.csv --transpose")
    np.testing.assert_allclose(pf.read_data("mine.csv")["x"], [0, 2, 5])


def test_names_with_a_sign_stay_text_in_a_spreadsheet_and_are_read_back_as_named(command):
    Path("mine.py").write_text(LEVEL)
    Path("runs.csv").write_text("run,time,flow\n-20C,0,10\n-20C,1,12\n+5,0,5\n+5,1,3\n")
    command("run mine.py runs.csv --experiment run -o fit --no-plot")
    for name in ("estimates", "diagnostics"):
        assert list(pf.read_data(f"fit/{name}.csv", experiment=0).index.unique(0)) == ["-20C", "+5"]
    assert list(pd.read_csv("fit/estimates.csv")["experiment"].unique()) == ["'-20C", "'+5"]


def test_a_known_start_before_the_first_row_needs_t0_in_both_commands(command):
    source = "x, k = sp.symbols('x k')\nmodel = pf.Model({x: -k * x})\nprior = {x: 100, k: 0.2}\nnoise_std = 0.01"
    Path("mine.py").write_text(HEADER + source)
    assert "--t0=0 or --t0=2" in command("simulate mine.py --times 2:6:1", 2).err
    assert "pcefilt run mine.py mine.csv --t0=0" in command("simulate mine.py --times 2:6:1 --t0=0").out
    np.testing.assert_allclose(pf.read_data("mine.csv")["x"], 100 * np.exp(-0.2 * np.arange(2, 7)), atol=0.05)
    line = "run mine.py --no-plot --prior 'k=lognormal(-1.5,0.5)'"
    assert "--t0=0 or --t0=2" in command(line, 2).err
    command(f"{line} --t0=0")
    assert pf.load("mine-fit/result.pcefilt").final["k"].mean() == pytest.approx(0.2, abs=0.001)


def test_run_takes_a_reading_past_a_limit(command):
    Path("mine.py").write_text(LEVEL.replace("pf.each(pf.normal(0, 1e4))", "pf.normal(0, 1)"))
    Path("low.csv").write_text("time,flow\n0,<0\n")
    command("run mine.py low.csv --smooth --no-plot")
    skew_normal_mean = -(np.pi**-0.5)
    assert pd.read_csv("low-fit/summary.csv")["mean"][0] == pytest.approx(skew_normal_mean, abs=0.02)


def test_the_folder_holds_the_warnings_and_the_check(command):
    printed = command("run random_walk nile.csv --noise 10 --no-plot")
    report = Path("nile-fit/report.txt").read_text(encoding="utf-8")
    assert "miss their forecasts" in printed.err
    assert all(line in report for line in printed.err.splitlines() if "miss their forecasts" in line)
    assert str(pf.load("nile-fit/result.pcefilt").check) in report


@pytest.mark.parametrize("failing", ["pcefilt.cli.run.save_overview", "pcefilt.cli.run.write_csv", "os.fsync"])
def test_a_full_disk_leaves_the_folder_as_it_was(command, monkeypatch, failing):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    command("run random_walk nile.csv")
    before = {path: path.read_bytes() for path in Path("nile-fit").iterdir()}
    monkeypatch.setattr(failing, full)
    for output in ("nile-fit --force", "new/folder"):
        said = command(f"run random_walk nile.csv --noise 150 -o {output}", 2).err
        assert "No space left on device. Nothing was changed" in said
    assert {path: path.read_bytes() for path in Path("nile-fit").iterdir()} == before
    assert not Path("new").exists()


def test_dosing_record_is_simulated_and_fitted(command):
    Path("drug.py").write_text(
        HEADER + "x, k = sp.symbols('x k')\nmodel = pf.Model({x: -k * x}, observe={'DV': x}, doses=x)\n"
        "prior = {k: pf.lognormal(-2, 0.3)}\nnoise_std = 0.1\n"
    )
    Path("plan.csv").write_text("ID,TIME,AMT\n1,0,100\n1,2,.\n2,0,50\n2,3,.\n")
    assert "--inputs FILE" in command("simulate drug.py", 2).err
    command("simulate drug.py --inputs plan.csv --times 0:4:2 --seed 1 --truth truth.csv")
    assert pf.read_dosing("drug.csv")["DV"].count() == 6
    command("run drug.py drug.csv --no-plot")
    fitted = pd.read_csv("drug-fit/summary.csv", index_col=0).loc["k"]
    assert fitted["mean"] == pytest.approx(pd.read_csv("truth.csv")["k"][0], abs=4 * fitted["std"])


def test_a_population_is_fitted_from_a_dosing_file(command):
    from pcefilt.models import oral_population

    oral_population.design(3).to_csv("plan.csv", index=False)
    command("simulate oral_population --inputs plan.csv --seed 0 --truth truth.csv")
    assert "spread[ka]" in command("run oral_population oral_population.csv --no-plot").out
    individuals = pd.read_csv("oral_population-fit/individuals.csv", index_col=0)
    truth = pd.read_csv("truth.csv", index_col=0).groupby(level=0).first()
    assert individuals["WT"].tolist() == [45, 72, 100]
    assert (abs(individuals["cl"] - truth["cl"]) < 4 * individuals["cl std"]).all()


def test_a_closed_form_is_simulated_and_fitted_and_its_output_is_no_parameter(command):
    Path("line.py").write_text(
        HEADER + "a, t = sp.symbols('a t')\n"
        "model = pf.Model({}, time=t, outputs={'y': a * t})\n"
        "prior = {a: pf.normal(2, 1)}\n"
        "noise_std = 0.1\n"
    )
    command("simulate line.py --times 0:3:1")
    tables = command("run line.py").out.split("\n\n")
    (parameters,) = (table for table in tables if table.startswith("Parameters"))
    name, mean, *_ = parameters.splitlines()[-1].split()
    data = pd.read_csv("line.csv")
    exact = (2 + data["time"] @ data["y"] / 0.1**2) / (1 + data["time"] @ data["time"] / 0.1**2)
    assert (name, float(mean)) == ("a", pytest.approx(exact, abs=0.003))


def test_a_map_is_simulated_at_its_own_steps(command):
    Path("weekly.py").write_text(
        HEADER + "x = sp.Symbol('x')\nmodel = pf.Model.discrete({x: x / 2}, dt=7)\nprior = {x: 1.0}\nnoise_std = 0\n"
    )
    command("simulate weekly.py")
    assert pd.read_csv("weekly.csv").head(3).to_numpy().tolist() == [[0, 1], [7, 0.5], [14, 0.25]]
