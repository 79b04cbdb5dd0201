"""Three far-apart modes with known masses, and a known marginal likelihood."""

import numpy as np
import pymc as pm

import pymc_restore as pmr

MASSES = np.array([0.1, 0.3, 0.6])
CENTRES = np.array([-22.0, -1.0, 15.0])
LOG_EVIDENCE = -5.0


def main():
    with pm.Model():
        pm.NormalMixture("x", MASSES, CENTRES, [3.0, 0.2, 1.0])
        pm.Potential("constant", pm.math.constant(LOG_EVIDENCE))
        idata = pm.sample(step=pmr.RestoreStep(), chains=4, cores=1, random_seed=1)

    modes = pmr.modes(idata).sort_values("x")
    evidence = pmr.evidence(idata)
    print(f"\n{'':18}{'estimate':>19}{'truth':>9}")
    for centre, mass, error, truth in zip(CENTRES, modes["mass"], modes["se"], MASSES):
        print(f"mass near {centre:<8g}{mass:10.3f} +- {error:.3f}{truth:9.3f}")
    print(
        f"{'log evidence':18}{evidence.log_evidence:10.3f} +- {evidence.se:.3f}{LOG_EVIDENCE:9.3f}"
    )
    print(pmr.diagnose(idata))


if __name__ == "__main__":
    main()
