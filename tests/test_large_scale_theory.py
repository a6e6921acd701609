"""The halo model, lensing and the bias from f_NL, against other codes and other formulae."""

import json

import camb
import numpy as np
import pytest
from camb.sources import SplinedSourceWindow

from kszhpc.config.schema import Cosmology
from kszhpc.theory import boltzmann, halos
from kszhpc.theory.large_scale import LargeScales
from kszhpc.theory.photoz import Mixing

EDGES = np.array([0.8, 0.86, 0.92])


@pytest.mark.slow
def test_the_halo_model_is_hmvecs(shared):
    reference = json.loads((shared / "reference/halo_model.json").read_text())
    model = halos.HaloModel(Cosmology(**reference["cosmology"]), 1)
    for index, z in enumerate(reference["z"]):
        spectra, bias = model.at(z, reference["galaxies_per_mpc3"])
        assert bias == pytest.approx(reference["bias"][index], rel=0.02)
        for name, power in spectra._asdict().items():
            found = np.interp(np.log(reference["k"]), np.log(halos.WAVENUMBERS), np.log(power))
            np.testing.assert_allclose(np.exp(found), reference[f"P_{name}"][index], rtol=0.05)


def test_halo_spectra_are_those_of_two_fields_and_near_linear_on_large_scales():
    universe = boltzmann.Universe(Cosmology(), 1)
    chi = universe.chi_mpc(EDGES)
    volume = np.diff(chi**3) / 3
    gg, ge, ee = halos.halo_spectra(Cosmology(), EDGES, 3e-4 * volume, 8001)
    assert (ge**2 < ee * (gg + 1 / (3e-4 * volume[:, None]))).all()
    linear = (
        universe.linear_power(60.5 / chi[:2].mean(keepdims=True))
        * universe.growth(np.array(0.83)) ** 2
    )
    assert ee[0, 60] * volume[0] == pytest.approx(linear[0], rel=0.06)


def test_the_convergence_is_cambs():
    cosmology, z = Cosmology(), np.linspace(0.75, 0.97, 900)
    parameters = camb.set_params(**cosmology.model_dump(), num_massive_neutrinos=1)
    parameters.set_for_lmax(100, lens_potential_accuracy=0)
    parameters.Want_CMB, parameters.NonLinear = False, camb.model.NonLinear_none
    window = np.exp(-(((z - 0.83) / 0.015) ** 2) / 2)
    parameters.SourceWindows = [SplinedSourceWindow(source_type="lensing", z=z, W=window)]
    theirs = camb.get_results(parameters).get_source_cls_dict(raw_cl=True)["W1xW1"]
    lensed, plain = (
        LargeScales.of(cosmology, EDGES, 60, Mixing.exact(2), np.full(2, s)) for s in (0.6, 0.4)
    )
    kappa = (lensed.observables(np.ones(2), 0) - plain.observables(np.ones(2), 0))[0]
    for ell in (5, 20, 50):
        assert kappa @ lensed.basis.at(ell) @ kappa == pytest.approx(theirs[ell], rel=0.05)
    behind = lensed.observables(np.ones(2), 0)[2] - plain.observables(np.ones(2), 0)[2]
    assert behind @ lensed.basis.at(50) @ plain.observables(np.ones(2), 0)[0] > 0


def test_the_bias_from_f_nl_is_dalals():
    """Δb = 3 f_NL (b - 1) δ_c Ω_m H0² / (c² k² T(k) D(z)), with D = a in the matter era.

    The package has no transfer function, Ω_m or such D in it: it takes Φ from the primordial power.
    """
    cosmology, bias, f_nl = Cosmology(), 2.0, 100.0
    parameters = camb.set_params(**cosmology.model_dump(), num_massive_neutrinos=1, WantCls=False)
    parameters.set_matter_power([30, 0.83], 1.0, silent=True)
    results = camb.get_results(parameters)
    table = results.get_matter_transfer_data()
    early, late = table.transfer_data[camb.model.Transfer_tot - 1].T
    growth = np.interp(0.003, table.q, late / early) / 31
    theory = LargeScales.of(cosmology, np.array([0.6, 1.06]), 60, Mixing.exact(1))
    extra = (theory.observables(np.array([bias]), f_nl) - theory.observables(np.array([bias]), 0))[
        0
    ]
    z = np.linspace(0.6, 1.06, 24)
    chi, relative_growth = (
        results.comoving_radial_distance(z),
        boltzmann.Universe(cosmology, 2).growth(np.append(z, 0.83)),
    )
    relative_growth = relative_growth[:-1] / relative_growth[-1]
    for ell in (40, 60):
        k, cl = (ell + 0.5) / chi, theory.basis.at(ell)
        transfer, hubble = np.interp(k, table.q, late / late[0]), cosmology.H0 / boltzmann.C_KMS
        change = 3 * f_nl * (bias - 1) * 1.686 * parameters.omegam * hubble**2
        change /= k**2 * transfer * growth * relative_growth
        limber = k**cosmology.ns * (transfer * relative_growth / chi) ** 2 * np.gradient(chi)
        assert extra @ cl[0] / cl[0, 0] == pytest.approx(
            np.average(change, weights=limber), rel=0.05
        )
