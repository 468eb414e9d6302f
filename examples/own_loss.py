"""Replace the paper's loss, and let `fbsnns.check` judge both networks without a reference."""

import tensorflow as tf

import fbsnns


class MultiStep(fbsnns.FBSNN):
    """Squares the misfit from each time up to T, where the paper squares that of each step."""

    def compute_loss(self, x, y=None, y_pred=None, sample_weight=None, training=True):
        X, Y, Z, residuals = self.euler_maruyama(x)  # x holds the Brownian increments.
        misfits = tf.stack([*residuals, self.problem.terminal(X[-1]) - Y[-1]])
        return tf.reduce_sum(tf.cumsum(misfits, reverse=True) ** 2)


problem = fbsnns.problems.get("bsb", dim=4)
for kind in (fbsnns.FBSNN, MultiStep):
    model = kind(problem, recipe="paper", effort=0.02, time_steps=10, width=32)
    model.fit(verbose=0)
    learned = model((tf.zeros((1, 1)), problem.x0[None]))["u"][0, 0]
    check = fbsnns.check(problem, model)
    verdict = f"{check.value:.4f} ± {check.error:.2g}"
    print(f"{kind.__name__}: u = {learned:.4f}, and the check gives {verdict}")
