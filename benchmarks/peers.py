"""What convseq is compared with. Each returns (times, responses, latencies) per setting tried.

`responses` is (K, T) and `latencies` is (K, N). The peers get the true K and counts in bins of
a 25th of the window. The caller keeps whichever setting and threshold score best against the
truth, an advantage that convseq does not get.
"""

import numpy as np
import torch

import convseq

WIDTH = 25


def counts(simulation):
    bin_size, (start, stop) = simulation.window / WIDTH, simulation.spikes.epochs[0]
    edges = np.arange(start, stop + 1e-9, bin_size)
    matrix = np.array([np.histogram(train, edges)[0] for train in simulation.spikes.times], float)
    return edges[:-1] + bin_size / 2, matrix


def _centred(times, loadings, factors):
    """Move each loading to the middle of its (N, L) factor."""
    lags = np.arange(WIDTH)
    middles = [round((f**2).sum(0) @ lags / max((f**2).sum(), 1e-30)) for f in factors]
    responses = np.array([np.roll(h, shift) for h, shift in zip(loadings, middles, strict=True)])
    return times, np.nan_to_num(responses), factors.argmax(2)


def seqnmf(simulation, count, iterations=30, settings=(1e-3, 1e-2)):
    from seqnmf import seqnmf as factorise

    times, matrix = counts(simulation)
    for penalty in settings[:count]:  # the penalty only acts between factors
        np.random.seed(0)  # noqa: NPY002 - seqnmf draws from the global generator
        factors, loadings, *_ = factorise(
            matrix, K=count, L=WIDTH, Lambda=penalty, max_iter=iterations
        )
        yield _centred(times, loadings, np.nan_to_num(factors).transpose(1, 0, 2))


def real_counts(real):
    """Bin centres and counts for one of recordings.py. Gaps between epochs count as silence."""
    spikes, size = np.concatenate(real.trains), real.window / WIDTH
    edges = np.arange(
        *((spikes.min(), spikes.max()) if real.epochs is None else real.epochs.ravel()[[0, -1]]),
        size,
    )
    return edges[:-1] + size / 2, np.array([np.histogram(train, edges)[0] for train in real.trains])


def fit_nmf(times, matrix, count, beta=1, iterations=60, seed=0):
    """torchnmf's convolutional NMF. `beta` is 1 for Kullback-Leibler, and 2 for Euclidean."""
    from torchnmf.nmf import NMFD

    data = torch.as_tensor(matrix, dtype=torch.float32)[None]
    torch.manual_seed(seed)
    model = NMFD(data.shape, rank=count, T=WIDTH)
    model.fit(data, beta=beta, max_iter=iterations, tol=0)
    loadings = np.pad(model.H.detach().numpy()[0], ((0, 0), (0, WIDTH - 1)))
    return _centred(times, loadings, model.W.detach().numpy().transpose(1, 0, 2))


def torchnmf(simulation, count):
    for beta in (1, 2):
        yield fit_nmf(*counts(simulation), count, beta)


def true_template(simulation, count, jitters=(0.05, 0.1, 0.15)):
    """A matched filter that knows the members, their latencies and the speeds that occur."""
    raster = convseq.bin_spikes(simulation.spikes, simulation.window / 100)
    data, lags = raster.to_dense().astype(np.float32), np.arange(-75, 76) * raster.bin_size
    for jitter in np.array(jitters) * min(simulation.window, 10):
        responses, latencies = [], []
        for k, own in simulation.units.groupby("sequence"):
            rows, latency = data[own["unit_id"]], own["latency"].to_numpy()[:, None]
            speeds = np.unique(simulation.events.query(f"sequence == {k}")["speed"])[:, None, None]
            bumps = np.exp(
                -0.5
                * ((lags - (latency - (latency.max() + latency.min()) / 2) / speeds) / jitter) ** 2
            )
            filters = np.log1p(
                0.3 * bumps * raster.bin_size / jitter / (rows.mean(1, keepdims=True) + 1e-6)
            )
            scores = torch.conv1d(
                torch.tensor(rows)[None], torch.tensor(filters).float(), padding=75
            )
            responses.append(scores[0].amax(0).numpy())
            latencies.append(own.set_index("unit_id")["latency"].reindex(range(len(data))))
        yield raster.times + raster.bin_size / 2, np.array(responses), np.array(latencies)
