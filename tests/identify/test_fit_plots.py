import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose

from wwtp.identify import fit_step, regress

X = np.array([3.0, 1, 4, 2, 6, 5])
Y = np.array([6.2, 1.9, 8.3, 3.8, 11.5, 10.4])


def test_residuals_of_a_weighted_fit_are_drawn_on_a_common_scale():
    weights = 1 / X**2
    figure = regress(X, Y, weights=weights).plot()
    x, drawn = figure.axes[1].lines[-1].get_data()
    residuals = Y - np.polyval(np.polyfit(X, Y, 1, w=1 / X), X)
    assert_allclose(drawn, (residuals / X)[np.argsort(X)])
    assert_allclose(x, np.sort(X))
    assert not any("prediction" in text.get_text() for text in figure.legends[0].texts)
    plt.close(figure)


def test_a_step_made_before_the_first_row_is_drawn():
    time = np.arange(20.0)
    figure = fit_step(time, np.full(20, 5), 1 - np.exp(-time / 3), delay=False, input_before=2).plot()
    assert_allclose(figure.axes[-1].lines[0].get_xydata()[:2], [[0, 2], [0, 5]])
    plt.close(figure)
