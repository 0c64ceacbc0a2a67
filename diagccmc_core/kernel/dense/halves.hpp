// A matrix that a spin flip leaves as it is, in its even and its odd half: half of the products.
#pragma once

#include "layout.hpp"

namespace diagccmc::dense {

// For the pairs of one charge with no spin projection.
struct Halves {
    // The combination first + sign × second. A pair that is its own twin has the sign 0.
    struct Member {
        Id first, second;
        int sign;
    };

    Halves(const Side& side, Charge charge) {
        side.each(charge, [&](Pair pair) {
            const Pair twin = side.twin(pair);
            const Id first = side.position(pair), second = side.position(twin);
            if (first == second) of[twin.sign < 0].push_back({first, second, 0});
            for (int half = 0; half < 2 && first < second; ++half)
                of[half].push_back({first, second, half ? -twin.sign : twin.sign});
        });
    }

    int64_t size(int half) const { return of[half].size(); }

    std::array<std::vector<Member>, 2> of;  // ascending in `first`
};

// W[M][K] as W₀[M₀][K₀] and then W₁[M₁][K₁]. With x_h = x[first] + sign × x[second], each
// W_h x_h adds to y[first], and with its sign to y[second].
struct HalvedMatrix {
    Halves rows, columns;

    int64_t corner(int half) const { return half * rows.size(0) * columns.size(0); }
    int64_t size() const { return corner(1) + rows.size(1) * columns.size(1); }

    // From some whole rows of W.
    template <class Real>
    void take(Range some, const Real* whole, int64_t width, Real* halves) const {
        for (int half : {0, 1}) {
            const auto& members = rows.of[half];
            auto row = std::ranges::lower_bound(members, some.first, {}, &Halves::Member::first);
            for (; row != members.end() && row->first < some.end(); ++row) {
                const Real* from = whole + (row->first - some.first) * width;
                Real* to = halves + corner(half) + (row - members.begin()) * columns.size(half);
                for (const auto& [first, second, sign] : columns.of[half])
                    *to++ = sign ? (from[first] + sign * from[second]) / 2 : from[first];
            }
        }
    }
};

}  // namespace diagccmc::dense
