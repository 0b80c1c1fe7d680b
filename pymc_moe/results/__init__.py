"""What the draws say: relabelled classes, warnings, summaries and predictions.

The files here share these words and shapes. A *record* is one row of the user's responses. An
*individual* has a class, and one record or, with ``unit=``, several. A *pattern* is an individual's
responses, and a *distinct row* stands for all individuals with the same covariates and pattern.

There are S draws of D parameters, K classes, P model columns of the gate, G distinct rows, and in
a panel T waves.
"""
