// The axes that two strided arrays share.
#pragma once

#include "../dense/workspace.hpp"

namespace diagccmc::dense {

// It belongs to two arrays. In each, its values are 0, 1, ... or else those listed in `places`.
struct Axis {
    int64_t size;
    std::array<int64_t, 2> strides;
    std::array<const int64_t*, 2> places{};
    const int8_t* irreps = nullptr;  // of its values, if they have any

    int64_t offset(int64_t k, int array) const {
        return (places[array] ? places[array][k] : k) * strides[array];
    }
};

// One index of a matrix. Its last axis changes fastest.
struct Axes : std::vector<Axis> {
    using vector::vector;

    int64_t count() const {
        int64_t count = 1;
        for (const Axis& axis : *this) count *= axis.size;
        return count;
    }

    void offsets(Range some, int array, int64_t* out) const {
        if (empty()) *out = 0;
        for (int64_t at = some.first; !empty() && at < some.end();) {
            int64_t corner = 0, rest = at / back().size, k = at % back().size;
            for (auto axis = rbegin() + 1; axis != rend(); rest /= axis++->size)
                corner += axis->offset(rest % axis->size, array);
            for (; k < back().size && at < some.end(); ++k, ++at)
                *out++ = corner + back().offset(k, array);
        }
    }
};

}  // namespace diagccmc::dense
