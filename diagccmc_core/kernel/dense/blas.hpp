// Matrix products through the BLAS that SciPy has loaded, so that nothing is linked at build time.
#pragma once

#include <algorithm>
#include <climits>
#include <cstdint>

namespace diagccmc::dense {

template <class Real>
using Gemm = void(const char*, const char*, int*, int*, int*, Real*, const Real*, int*, const Real*,
                  int*, Real*, Real*, int*);
template <class Real>
inline Gemm<Real>* gemm = nullptr;

// out[m][n] = alpha left[m][k] right + beta out, where `right` is [k][n], or [n][k] if `n_major`.
template <class Real>
void multiply(int64_t m, int64_t n, int64_t k, Real alpha, const Real* left, const Real* right,
              bool n_major, Real beta, Real* out) {
    if (std::max({m, n, k}) <= INT_MAX) {
        int rows = m, columns = n, depth = k;
        return gemm<Real>(n_major ? "T" : "N", "N", &columns, &rows, &depth, &alpha, right,
                          n_major ? &depth : &columns, left, &depth, &beta, out, &columns);
    }
    // BLAS counts in 32 bits.
    for (int64_t i = 0; i < m; ++i)
        for (int64_t j = 0; j < n; ++j, ++out) {
            double sum = 0;
            for (int64_t l = 0; l < k; ++l)
                sum += left[i * k + l] * right[n_major ? j * k + l : l * n + j];
            *out = alpha * sum + (beta ? beta * *out : 0);
        }
}

// out[m][n] += left[k][m] right[k][n]
template <class Real>
void multiply_transposed(int m, int n, int k, const Real* left, const Real* right, Real* out) {
    Real one = 1;
    gemm<Real>("N", "T", &n, &m, &k, &one, right, &n, left, &m, &one, out, &n);
}

}  // namespace diagccmc::dense
