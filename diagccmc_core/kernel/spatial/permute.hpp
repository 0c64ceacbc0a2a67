// Copies an array into another order of its axes.
#pragma once

#include "axes.hpp"

namespace diagccmc::dense {

// out = factor × source, or += that. The two arrays of each axis are these two.
template <class Real>
void permute(Axes axes, const Real* source, Real* out, Real factor, bool adds, int threads) {
    const auto take_fastest = [&](int array) {
        if (axes.empty()) return Axis{1, {}};
        const auto found =
            std::ranges::min_element(axes, {}, [&](Axis x) { return x.strides[array]; });
        const Axis axis = *found;
        return axes.erase(found), axis;
    };
    using L = Lanes<Real>;
    const int64_t size = axes.count();
    const Axis inner = take_fastest(1), outer = take_fastest(0);
    parallel(size_t(size) > least_shared ? threads : 1, axes.count(), [&](int task) {
        int64_t corners[2];
        for (int array : {0, 1}) axes.offsets({task, 1}, array, corners + array);
        const Real* from = source + corners[0];
        Real* to = out + corners[1];
        const auto add = [&](L lanes, Real* line, int64_t size) {
            L{(adds ? L::at(line, size) : L{}).values + factor * lanes.values}.put(line, size);
        };
        const auto [read, written] = inner.strides;
        if (written == 1 && read == 1)
            for (int64_t i = 0; i < outer.size; ++i)
                for (int64_t j = 0; j < inner.size; j += L::count)
                    add(L::at(from + i * outer.strides[0] + j, inner.size - j),
                        to + i * outer.strides[1] + j, inner.size - j);
        else if (written == 1 && outer.strides[0] == 1)
            for (int64_t i = 0; i < outer.size; i += L::count)
                for (int64_t j = 0; j < inner.size; j += L::count) {
                    Square<Real> square;
                    unrolled<L::count>([&](auto k) {
                        square[k] = j + k < inner.size
                                        ? L::at(from + (j + k) * read + i, outer.size - i)
                                        : L{};
                    });
                    transpose(square);
                    for (int64_t k = 0; k < std::min(L::count, outer.size - i); ++k)
                        add(square[k], to + (i + k) * outer.strides[1] + j, inner.size - j);
                }
        else
            for (int64_t i = 0; i < outer.size; ++i)
                for (int64_t j = 0; j < inner.size; ++j)
                    add(L::at(from + i * outer.strides[0] + j * read, 1),
                        to + i * outer.strides[1] + j * written, 1);
    });
}

}  // namespace diagccmc::dense
