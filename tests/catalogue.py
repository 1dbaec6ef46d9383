"""The schemes that the shared tests sweep. A new scheme needs one line here."""

import pytest

import jaxpatankar as jp

SCHEMES = {
    "MPE": jp.MPE(),
    "MPRK22(1)": jp.MPRK22(1.0),
    "MPRK22(0.5)": jp.MPRK22(0.5),
    "MPRK22(2)": jp.MPRK22(2.0),
    "MPRK43I(1,0.5)": jp.MPRK43I(1.0, 0.5),
    "MPRK43I(0.5,0.75)": jp.MPRK43I(0.5, 0.75),
    "MPRK43II(0.5)": jp.MPRK43II(0.5),
    "MPRKord4": jp.MPRKord4(),
    "MPRKord4(MPRK43II)": jp.MPRKord4(jp.MPRK43II(0.6)),
    "MPRK4": jp.MPRK4(),
    "SteadyMPRK4": jp.SteadyMPRK4(),
    "StiffMPRK3": jp.StiffMPRK3(),
    "StiffMPRK4": jp.StiffMPRK4(),
    "SSPMPRK22": jp.SSPMPRK22(0.5, 1.0),
    "SSPMPRK43": jp.SSPMPRK43(),
    "MPDeC(2)": jp.MPDeC(2),
    "MPDeC(3,equispaced)": jp.MPDeC(3, "equispaced"),
    "MPDeC(4)": jp.MPDeC(4),
    "GeCo1": jp.GeCo1(),
    "GeCo2": jp.GeCo2(),
    "GeCo3": jp.GeCo3(),
    "GeCo4": jp.GeCo4(),
    "RosenbrockPatankar": jp.RosenbrockPatankar(),
}

every_scheme = pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
