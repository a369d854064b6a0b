"""Read back what a plot drew."""

import numpy as np
from matplotlib.text import Text
from scipy import integrate


def artists(ax, label):
    return [each for each in (*ax.lines, *ax.collections, *ax.patches) if each.get_label() == label]


def line(ax, label):
    (found,) = artists(ax, label)
    return found.get_xydata().T


def texts(figure_or_axes):
    return [text.get_text() for text in figure_or_axes.findobj(Text) if text.get_text()]


def titles(axes):
    return [ax.get_title() for ax in np.ravel(axes) if ax.axison]


def area_and_mean(x, density):
    area = integrate.trapezoid(density, x)
    return area, integrate.trapezoid(x * density, x) / area
