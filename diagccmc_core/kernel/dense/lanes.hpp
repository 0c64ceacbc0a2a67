// A vector register, as wide as this build's, and a block of them that sums a matrix product.
#pragma once

#include <bit>
#include <cstring>
#include <utility>
#ifdef __AVX512F__
#include <immintrin.h>
#endif

#include "strings.hpp"

namespace diagccmc::dense {

#if defined(__AVX512F__)
constexpr int register_bytes = 64, n_registers = 32;
#elif defined(__AVX2__)
constexpr int register_bytes = 32, n_registers = 16;
#elif defined(__aarch64__)
constexpr int register_bytes = 16, n_registers = 32;
#else
constexpr int register_bytes = 16, n_registers = 16;
#endif
constexpr bool has_masks = register_bytes == 64;
constexpr int n_sums = n_registers * 3 / 4;  // the other registers hold the factors
// In elements: how far past its end a line may be touched.
constexpr int64_t slack = std::max(8, register_bytes / 4);

inline int64_t padded(int64_t size) { return ceiling(size, slack) * slack; }

// Calls body(k) for k = 0 ... n - 1 as constants, with which arrays can stay in registers.
template <int n>
[[gnu::flatten, gnu::always_inline]] inline void unrolled(auto&& body) {
    [&]<int... k>(std::integer_sequence<int, k...>) {
        (body(std::integral_constant<int, k>()), ...);
    }(std::make_integer_sequence<int, n>());
}

template <class Real, int bytes = register_bytes>
struct Lanes {
    static constexpr int64_t count = bytes / sizeof(Real);
    typedef Real Values __attribute__((vector_size(bytes)));
    Values values;

    static Lanes at(const Real* from) {
        Lanes lanes;
        return std::memcpy(&lanes, from, bytes), lanes;
    }
    // From a wider type.
    template <class Source>
    static Lanes at(const Source* from) {
        Lanes<Source, count * sizeof(Source)> wide;
        std::memcpy(&wide, from, sizeof wide);
        return {__builtin_convertvector(wide.values, Values)};
    }
    void put(Real* to) const { std::memcpy(to, this, bytes); }

    // Only some lanes, of which `from` or `to` has the first. No other memory is touched.
    template <class Source>
    void take(const Source* from, Range some) {
#ifdef __AVX512F__
        const unsigned mask = ((1u << some.size) - 1) << some.first;
        if constexpr (bytes == 64 && sizeof(Source) == 4)
            return void(values = _mm512_mask_loadu_ps(values, mask, from - some.first));
        else if constexpr (bytes == 64 && sizeof(Real) == 8)
            return void(values = _mm512_mask_loadu_pd(values, mask, from - some.first));
#endif
        for (int k = 0; k < some.size; ++k) values[some.first + k] = from[k];
    }
    void put(Real* to, Range some) const {
#ifdef __AVX512F__
        const unsigned mask = ((1u << some.size) - 1) << some.first;
        if constexpr (bytes == 64 && sizeof(Real) == 4)
            return _mm512_mask_storeu_ps(to - some.first, mask, values);
        else if constexpr (bytes == 64)
            return _mm512_mask_storeu_pd(to - some.first, mask, values);
#endif
        for (int k = 0; k < some.size; ++k) to[k] = values[some.first + k];
    }
    // The first lanes, or all, and zeros after them.
    template <class Source>
    static Lanes at(const Source* from, int64_t size) {
        Lanes lanes{};
        return size >= count ? at(from) : (lanes.take(from, {0, size}), lanes);
    }
    void put(Real* to, int64_t size) const { size >= count ? put(to) : put(to, {0, size}); }

    Real total() const {
        if constexpr (count == 2) {
            return values[0] + values[1];
        } else {
            Lanes<Real, bytes / 2> halves[2];
            std::memcpy(halves, this, bytes);
            return Lanes<Real, bytes / 2>{halves[0].values + halves[1].values}.total();
        }
    }
};

template <class Real>
using Square = std::array<Lanes<Real>, Lanes<Real>::count>;

// Interleaving the two halves of the rows turns the bits of [row][lane] by one place.
template <class Real>
[[gnu::always_inline]] inline void transpose(Square<Real>& rows) {
    constexpr int n = Lanes<Real>::count;
    const auto interleaved = []<int... k>(Lanes<Real> a, Lanes<Real> b, auto half,
                                          std::integer_sequence<int, k...>) {
#if __has_builtin(__builtin_shufflevector)
        return Lanes<Real>{
            __builtin_shufflevector(a.values, b.values, k % 2 * n + int(half) * n / 2 + k / 2 ...)};
#else
        return Lanes<Real>{{(k % 2 ? b : a).values[half * n / 2 + k / 2]...}};
#endif
    };
    unrolled<std::bit_width(unsigned(n)) - 1>([&](auto) {
        const Square<Real> old = rows;
        unrolled<n>([&](auto i) {
            rows[i] =
                interleaved(old[i / 2], old[i / 2 + n / 2], std::integral_constant<int, i % 2>(),
                            std::make_integer_sequence<int, n>());
        });
    });
}

// A panel is some columns of a right matrix, as [k][register]. It is read from the L2 cache, which
// keeps up only with blocks of six rows or more.
constexpr int widest_panel = n_sums > 12 ? 3 : 2, block_height = n_sums / widest_panel;

template <class Real>
using RowStarts = std::array<const Real*, block_height>;

// The sums of some rows of a left matrix with one panel.
template <class Real, int width>
struct Sums {
    using L = Lanes<Real>;
    typename L::Values of[block_height][width] = {};

    [[gnu::always_inline]] void add(const RowStarts<Real> rows, int64_t step, const Real* panel,
                                    int64_t depth) {
        for (int64_t k = 0; depth--; k += step, panel += width * L::count)
            unrolled<block_height>([&](auto i) {
                unrolled<width>(
                    [&](auto j) { of[i][j] += rows[i][k] * L::at(panel + j * L::count).values; });
            });
    }
};

// Calls visit(first, width) for the panels of so many registers, with the width as a constant.
void each_panel(int64_t registers, auto&& visit) {
    for (int64_t first = 0, width; first < registers; first += width) {
        const int64_t left = registers - first;
        width = left == 4 ? 2 : std::min<int64_t>(left, widest_panel);
        unrolled<widest_panel>([&](auto k) {
            if (width == k + 1) visit(first, std::integral_constant<int, k + 1>());
        });
    }
}

// The panels that are in use together stay in the L2 cache, which is larger beside wider registers.
constexpr int64_t cached_panel_bytes = 7000 * std::max(register_bytes, 32);

}  // namespace diagccmc::dense
