"""Physical constants. h, k and c are exact in the SI."""

PLANCK = 6.62607015e-34
BOLTZMANN = 1.380649e-23
LIGHT_SPEED = 299792458.0
T_CMB = 2.7255  # K
ELECTRON_KEV = 510.99895
KELVIN_PER_GHZ = PLANCK * 1e9 / BOLTZMANN

# The solar dipole (Planck 2018 I) in K, and its direction (l, b) = (264.021, 48.253) in each frame.
SOLAR_DIPOLE = 3362.08e-6
SOLAR_APEX = {
    "G": (-0.06935679, -0.66222051, 0.74609224),
    "C": (-0.97076239, 0.20737082, -0.12090375),
    "E": (-0.97076240, 0.14216639, -0.19341427),
}
