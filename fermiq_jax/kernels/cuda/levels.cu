// Level m of the telescope: √det(I + X²) = Π (1 − b) for a draw of size m + 1, over its typical
// value. The reference is in observables/integrals/mass.py.
//
// The number of levels is read at run time, so one kernel serves a sweep over the modes.
#include "betas.cuh"

extern "C" __global__ void __launch_bounds__(THREADS)
    levels(const Tile* given_tile, const int* size, const Quantile* quantile, const Cubics* pieces,
           const float* first_b, const float* centres, Real* ratios) {
  const Tile tile = *given_tile;
  const Betas betas{*quantile, pieces, *first_b};
  // The longest levels start first, so that the short ones fill the gaps at the end.
  const int blocks = gridDim.x / *size, level = *size - 1 - blockIdx.x / blocks;
  const Bits key = tile.fork(level).stream(kBeta);
  for (int lane = blockIdx.x % blocks * THREADS + threadIdx.x; lane < tile.lanes;
       lane += blocks * THREADS) {
    const int place = tile.place(lane);
    Real logs = 0;
    betas.draw(key, tile.low + place, place < tile.count ? level : 0,
               [&](int column, Share share) { logs += share.log_rest() - centres[column]; });
    ratios[Index(level) * tile.lanes + lane] = exp(logs);
  }
}
