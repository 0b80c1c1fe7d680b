"""How an individual's class governs their records over time: one kind to a file.

To add a kind, such as a second-order Markov chain:

1. Subclass ``Latent``, of ``base.py``, in a new file here. ``single.py`` is the smallest example,
   and ``markov.py`` has parameters. Its array mathematics goes in ``kernels/membership/``.
2. Return it from ``choose_latent``, in ``kinds.py``. A keyword that asks for it is a field of
   ``Specification``, and is described in the docstring of ``build_model``.
3. If its variables depend on the classes' labels, list its ``Labelling`` in that file too.
4. Subclass ``LatentResults``, of ``results/parts/base.py``, and list that in
   ``results/parts/kinds.py``. The chain's is in ``results/transitions/part.py``. Each new table
   is also a field of ``Summary``.
"""
