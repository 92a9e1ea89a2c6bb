"""How often should a home NAS scrub? Vary one key of a scenario, and compare two schemes."""

import tomllib
from pathlib import Path

from mojette_ecc.simulation import simulate

SCENARIO = Path(__file__).parent / "scenarios" / "home-nas.toml"


def main() -> None:
    scenario = tomllib.loads(SCENARIO.read_text(encoding="utf-8"))
    scenario["run"] |= {"trials": 20, "probes": 20}
    scenario["scheme"] = [{"kind": "reed-solomon-sector"}, {"kind": "mojette"}]

    print("Probability of losing data in ten years, with its 95% interval")
    for interval in "1 week", "3 months", "never":
        scenario["repair"]["scrub_interval"] = interval
        for scheme in simulate(scenario).schemes:
            loss = scheme.loss_probability
            # With no loss in any trial there is no estimate, only an upper bound.
            figure = "not seen" if loss.value is None else f"{loss.value:.1e}"
            print(f"{interval:9} {scheme.name:14} {figure} ({loss.low:.1e} to {loss.high:.1e})")


# Trials run in worker processes, which on some systems import this file again.
if __name__ == "__main__":
    main()
