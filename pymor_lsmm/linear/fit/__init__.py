"""The small dense fits: from weighted moments to the matrices (F, G, H, D) of a reduced model.

All of them minimize the index J, the weighted sum of the squared errors in the moments, or the largest such error. The
*misfit* is sqrt(J), relative to that of the zero model. Only the poles and their input directions enter J nonlinearly.
For given (F, G), the best output map (H, D) solves a linear least squares problem.

The common ground:

- :mod:`conditions`: the least squares problem.
- :mod:`modes`: poles with their input directions, and where they may lie.
- :mod:`cascade`: (F, G) from modes, the best output map for them, and the values of the resulting model.
- :mod:`vector_fitting`: first guesses of the poles, by vector fitting and balanced truncation.

The fits, each with its entry point and the steps that it takes:

- :func:`search.fit_model` finds the least J. Its steps are those of :mod:`varpro`, which work down to rounding errors.
  It hands many ports to :mod:`ports` and :mod:`injection`, and given poles to :mod:`prescribed`.
- :func:`measured.fit_samples` fits noisy samples, by the steps of :mod:`objective` and :mod:`newton`.
- :func:`enforcement.limited` enforces the passivity or the gain of :mod:`limits`, by the same steps and by
  :mod:`cutting_planes`. For a nearly lossless response, :mod:`collocated` gives it a passive start.
- :class:`minimax.Minimax` finds the least peak error.
"""
