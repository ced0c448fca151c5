"""GNU Radio as a peer. Run it with the Python that has Debian's gnuradio.

gnuradio_peer.py receiver|cma IN.cf32 OUT.cf32 prints the seconds that the flowgraph ran.
"""

import sys
import time

from gnuradio import analog, blocks, digital, gr
from gnuradio.filter import firdes

SPS, ROLLOFF, ARMS = 4, 0.35, 32


def receiver():
    """AGC, band-edge FLL, polyphase clock, 31-tap CMA and Costas loop, for 16QAM."""
    pulse = firdes.root_raised_cosine(ARMS, ARMS, 1 / SPS, ROLLOFF, 11 * SPS * ARMS)
    return [
        analog.agc_cc(1e-4, 1.0, 1.0),
        digital.fll_band_edge_cc(SPS, ROLLOFF, 11 * SPS + 1, 2e-4),
        digital.pfb_clock_sync_ccf(SPS, 1e-3, pulse, ARMS, ARMS / 2, 1.5, 2),
        cma(31, digital.constellation_16qam(), 1),
        digital.costas_loop_cc(4e-3, 4),
    ]


def cma(taps, constellation, modulus):
    rule = digital.adaptive_algorithm_cma(constellation.base(), 5e-5, modulus).base()
    return digital.linear_equalizer(taps, 2, rule, True, [], "")


def main(job, source, sink):
    chain = receiver() if job == "receiver" else [cma(32, digital.constellation_16qam(), 1)]
    ends = blocks.file_source(gr.sizeof_gr_complex, source), blocks.file_sink(8, sink)
    graph = gr.top_block()
    graph.connect(ends[0], *chain, ends[1])
    start = time.perf_counter()
    graph.run()
    print(time.perf_counter() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
