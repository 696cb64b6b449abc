"""A robot arm and a reaction network, as their owners would write them."""

import jax.numpy as jnp
import numpy as np
from scipy import optimize

# Universal Robots' Denavit-Hartenberg constants for the UR5: lengths, offsets, and twists in right angles.
LENGTHS, OFFSETS = [0, -0.425, -0.39225, 0, 0, 0], [0.089159, 0, 0, 0.10915, 0.09465, 0.0823]
TWISTS = [1, 0, 0, 1, -1, 0]


def joint(number, angle, xp=jnp):
    c, s, twist, length = xp.cos(angle), xp.sin(angle), TWISTS[number], LENGTHS[number]
    flat = 1 - abs(twist)
    rows = [c, -s * flat, s * twist, length * c], [s, c * flat, -c * twist, length * s]
    return xp.array([*rows, [0, twist, flat, OFFSETS[number]], [0, 0, 0, 1]])


def tool(angles, xp=jnp):
    """Its frame, as a 4 by 4 matrix."""
    frame = joint(0, angles[0], xp)
    for number in range(1, 6):
        frame = frame @ joint(number, angles[number], xp)
    return frame


def miss(angles, target):
    """Twelve equations in six unknowns."""
    return (tool(angles) - target)[:3]


@np.errstate(invalid="ignore")
def postures(target):
    """All joint angles that reach a frame, by geometry (Hawkins, Analytic Inverse Kinematics for the UR-5/UR-10, 2013)."""
    wrist, found = target[:3, 3] - OFFSETS[5] * target[:3, 2], []
    upper, fore = LENGTHS[1:3]
    for shoulder, flip, elbow in 2 * np.array(list(np.ndindex(2, 2, 2))) - 1:
        first = (
            np.arctan2(wrist[1], wrist[0])
            + shoulder * np.arccos(OFFSETS[3] / np.hypot(*wrist[:2]))
            + np.pi / 2
        )
        across = np.array([np.sin(first), -np.cos(first), 0]) @ target[:3, :3]
        fifth, sixth = flip * np.arccos(across[2]), np.arctan2(-flip * across[1], flip * across[0])
        planar = np.linalg.solve(joint(0, first, np), target) @ np.linalg.inv(
            joint(4, fifth, np) @ joint(5, sixth, np)
        )
        reach = planar[0, 3] + 1j * planar[1, 3]
        third = elbow * np.arccos((abs(reach) ** 2 - upper**2 - fore**2) / (2 * upper * fore))
        second = np.angle(reach / (upper + fore * np.exp(1j * third)))
        fourth = np.arctan2(planar[1, 0], planar[0, 0]) - second - third
        found += [[first, second, third, fourth, fifth, sixth]] * bool(np.isfinite(fourth))
    return np.angle(np.exp(1j * np.array(found)))


# Two sites are phosphorylated by a kinase and freed by a phosphatase, after Markevich, Hoek and Kholodenko,
# Journal of Cell Biology 164, 353 (2004). Each step has a rate of binding, of release and of turnover.
ON, OFF, TURNOVER = np.array([[0.02, 0.032, 0.045, 0.01], [1, 1, 1, 1], [0.01, 15, 0.092, 0.5]])
SWITCH_BOX = (
    {"bound": np.zeros(4), "enzymes": np.zeros(2), "forms": np.zeros(3)},
    {"bound": np.full(4, 100), "enzymes": np.full(2, 100), "forms": np.full(3, 500)},
)
_FORM, _PRODUCT, _ENZYME = np.eye(3)[[0, 1, 2, 1]], np.eye(3)[[1, 2, 1, 0]], np.eye(2)[[0, 0, 1, 1]]


def switch(x, kinase):
    binding = ON * (_FORM @ x["forms"]) * (_ENZYME @ x["enzymes"]) - OFF * x["bound"]
    turning = TURNOVER * x["bound"]
    return {
        "bound": binding - turning,
        "enzymes": (turning - binding) @ _ENZYME,
        "forms": turning @ _PRODUCT - binding @ _FORM,
    }


def switch_totals(x, kinase):
    enzymes = x["enzymes"] + x["bound"] @ _ENZYME
    return [x["forms"].sum() + x["bound"].sum() - 500, enzymes[0] - kinase, enzymes[1] - 100]


def switch_curve(ratio):
    """The total of kinase and the three free forms, at the steady state with this ratio of free kinase to free phosphatase."""
    affinity = ON / (OFF + TURNOVER)
    rates = affinity * TURNOVER * [ratio, ratio, 1, 1]
    forms = np.cumprod([1, rates[0] / rates[3], rates[1] / rates[2]])
    bound = affinity * (_FORM @ forms) * [ratio, ratio, 1, 1]

    def phosphatase(amount):
        return 100 / (1 + amount * bound[2:].sum())

    amount = optimize.brentq(
        lambda a: a * (forms.sum() + phosphatase(a) * bound.sum()) - 500, 0, 500, xtol=1e-14
    )
    return phosphatase(amount) * (ratio + amount * bound[:2].sum()), amount * forms
