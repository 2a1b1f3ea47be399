// The couplings T[p, p+1]² = b_p (1 − b_p−1) of each draw's tridiagonal matrix, at s = 0.
// With LOGS, also ln det(I + X²) = 2 Σ ln(1 − b). The reference is in spaces/laws/base_law.py.
#include "betas.cuh"

extern "C" __global__ void __launch_bounds__(THREADS)
    couplings(const Tile* given_tile, const int* size, const Quantile* quantile,
              const Cubics* pieces, const float* first_b, Real* links, Real* log_det) {
  const Tile tile = *given_tile;
  const Betas betas{*quantile, pieces, *first_b};
  const Bits key = tile.stream(kBeta);
  const int columns = *size;
  for (int lane = blockIdx.x * THREADS + threadIdx.x; lane < tile.lanes;
       lane += gridDim.x * THREADS) {
    const int place = tile.place(lane);
    // The columns come in the order of their lengths, which is from the last coupling to the first.
    Real* link = links + Index(columns) * tile.lanes + lane;
    Real shorter = 0, logs = 0;
    if (place < tile.count) {
      betas.draw(key, tile.low + place, columns, [&](int column, Share share) {
        if (column) *(link -= tile.lanes) = sqrt(shorter * share.rest());
        if (LOGS) logs += share.log_rest();
        shorter = share.value();
      });
    } else {
      for (int column = 1; column < columns; column++) *(link -= tile.lanes) = 0;
    }
    links[lane] = sqrt(shorter);
    log_det[lane] = 2 * logs;
  }
}
