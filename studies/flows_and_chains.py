"""REIN, iCE and subset simulation on the problems of the REIN paper, and REIN on a hierarchy."""

from functools import partial

from cases import REFERENCES
from common import size, study

import mfrare as mf

REIN = {"rein": partial(mf.rein, epochs=size(None, 100))}
OTHERS = {
    "ice, Gaussian mixture": mf.ice,
    "ice, vMFN mixture": partial(mf.ice, family="vmfn_mixture"),
    "subset_simulation": partial(mf.subset_simulation, samples=size(10_000, 1000)),
}
problems = {
    name: mf.load_problem(name) for name in size(["ring", "two_sided", "nonlinear", "shear_frame"], ["ring"])
}
study("ice_and_subsets", OTHERS, problems, 20)
study(
    "bias",
    {"icered": mf.icered, "subset_simulation": mf.subset_simulation},
    {"quadratic": mf.load_problem("quadratic")},
    200,
)

diffusion = mf.load_problem("diffusion")
problems |= {"diffusion": diffusion}
problems |= size(
    {
        "diffusion, finest alone": diffusion.with_model(diffusion.hierarchy.finest),
        "two_sided d=500": mf.load_problem("two_sided", dim=500),
    },
    {},
)
study(
    "rein",
    REIN,
    problems,
    20,
    references={name: REFERENCES[name.split(",")[0].split()[0]] for name in problems},
)
