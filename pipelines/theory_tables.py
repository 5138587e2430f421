"""Make daskmem/io/tables/lcdm_polarisation.txt again. Needs CAMB: pip install camb.

python pipelines/theory_tables.py > daskmem/io/tables/lcdm_polarisation.txt
"""

import camb
import numpy as np

SETTINGS = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "As": 2.1e-9, "ns": 0.9649}
SETTINGS |= {"mnu": 0.06, "TCMB": 2.7255, "lmax": 8500, "lens_potential_accuracy": 4}
SETTINGS |= {"WantTensors": True, "r": 1, "nt": 0, "max_l_tensor": 2000, "max_eta_k_tensor": 6000}

if __name__ == "__main__":
    spectra = camb.get_results(camb.set_params(**SETTINGS)).get_cmb_power_spectra(lmax=8000, CMB_unit="muK")
    print(f"# Lensed scalar spectra, and those of tensors with r = 1 at 0.05 / Mpc. CAMB {camb.__version__}:")
    print("# " + ", ".join(f"{key}={value}" for key, value in SETTINGS.items()))
    print("# D_l in uK_CMB^2")
    print("# l EE BB TE tensorTT tensorEE tensorBB tensorTE")
    for ell in np.r_[2:200, 200:3000:5, 3000:8001:10]:
        values = *spectra["lensed_scalar"][ell, 1:], *spectra["tensor"][ell]
        print(ell, *(f"{value:.6g}" for value in values))
