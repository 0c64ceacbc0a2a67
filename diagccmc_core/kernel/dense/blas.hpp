// Matrix products through the BLAS that SciPy has loaded, so that nothing is linked at build time.
#pragma once

#include <climits>
#include <cstdint>

namespace diagccmc::dense {

template <class Real>
using Gemm = void(const char*, const char*, int*, int*, int*, Real*, const Real*, int*, const Real*,
                  int*, Real*, Real*, int*);
template <class Real>
inline Gemm<Real>* gemm = nullptr;

constexpr int64_t longest_for_blas = INT_MAX / 2;  // it counts in 32 bits

// out[m][n] = alpha left[m][k] right + beta out, where `right` is [k][n], or [n][k] if `n_major`.
template <class Real>
void multiply(int m, int n, int k, Real alpha, const Real* left, int left_stride, const Real* right,
              int right_stride, bool n_major, Real beta, Real* out, int out_stride) {
    gemm<Real>(n_major ? "T" : "N", "N", &n, &m, &k, &alpha, right, &right_stride, left,
               &left_stride, &beta, out, &out_stride);
}

// The same, with no gaps between the lines.
template <class Real>
void multiply(int m, int n, int k, Real alpha, const Real* left, const Real* right, bool n_major,
              Real beta, Real* out) {
    multiply(m, n, k, alpha, left, k, right, n_major ? k : n, n_major, beta, out, n);
}

// out[m][n] = left[k][m] right[k][n].
template <class Real>
void multiply_columns(int m, int n, int k, const Real* left, int left_stride, const Real* right,
                      int right_stride, Real* out) {
    Real one = 1, zero = 0;
    gemm<Real>("N", "T", &n, &m, &k, &one, right, &right_stride, left, &left_stride, &zero, out,
               &n);
}

}  // namespace diagccmc::dense
