// The integrals as Python gives them.
#pragma once

#include <nanobind/stl/tuple.h>

#include <cmath>

#include "../common/arrays.hpp"
#include "integrals.hpp"

namespace diagccmc::dense {

inline Triangles triangles(const Vector<int64_t>& starts, const Vector<int8_t>& irreps,
                           size_t n_values) {
    const size_t n = starts.size();
    if (n && starts.data()[n - 1] + n != n_values)
        throw std::invalid_argument("the integrals have the wrong size");
    return {starts.data(), data_of(irreps, n)};
}

// The integrals, their starts and irreps by pair, and the pair of each two of `n` lines.
using Integrals = std::tuple<Vector<double>, Vector<int64_t>, Vector<int8_t>, Vector<int64_t>>;

inline Repulsion repulsion_of(const Integrals& given) {
    const auto& [values, starts, irreps, pairs] = given;
    const int n = std::lround(std::sqrt(pairs.size()));
    return {{triangles(starts, irreps, values.size()), data_of(pairs, size_t(n) * n), n},
            values.data()};
}

}  // namespace diagccmc::dense
