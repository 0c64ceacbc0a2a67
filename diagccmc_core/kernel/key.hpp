// Excitors as bit masks over lines, and the Grassmann algebra that gives every sign.
//
// Holes come first, then particles. A key stands for the product of its θ in ascending order.
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#if defined(__PCLMUL__)
#include <wmmintrin.h>
#endif

namespace diagccmc {

constexpr int max_rank = 12;

// Bit i of the result is the parity of bits 0..i.
inline uint64_t running_parity(uint64_t bits) {
#if defined(__PCLMUL__)
    const __m128i product = _mm_clmulepi64_si128(_mm_cvtsi64_si128(bits), _mm_set1_epi8(-1), 0);
    return _mm_cvtsi128_si64(product);
#else
    for (int shift = 1; shift < 64; shift *= 2) bits ^= bits << shift;
    return bits;
#endif
}

inline uint64_t mix(uint64_t bits) {
    bits = (bits ^ (bits >> 32)) * 0xd6e8feb86659fd93;
    bits = (bits ^ (bits >> 32)) * 0xd6e8feb86659fd93;
    return bits ^ (bits >> 32);
}

// Maps uniform 64-bit numbers onto 0..n-1, by their leading bits.
inline uint64_t scale(uint64_t bits, uint64_t n) { return (__uint128_t(bits) * n) >> 64; }

template <int W>
struct Key {
    std::array<uint64_t, W> words{};

    static Key of(int line) {
        Key key;
        key.words[line / 64] = uint64_t{1} << (line % 64);
        return key;
    }

    friend Key operator^(Key a, const Key& b) {
        for (int w = 0; w < W; ++w) a.words[w] ^= b.words[w];
        return a;
    }
    friend Key operator&(Key a, const Key& b) {
        for (int w = 0; w < W; ++w) a.words[w] &= b.words[w];
        return a;
    }
    friend bool operator==(const Key& a, const Key& b) { return !(a ^ b).any(); }
    friend bool operator<(const Key& a, const Key& b) {
        bool less = false;
        for (int w = 0; w < W; ++w)
            less = (a.words[w] < b.words[w]) | ((a.words[w] == b.words[w]) & less);
        return less;
    }

    bool any() const {
        uint64_t bits = 0;
        for (uint64_t word : words) bits |= word;
        return bits != 0;
    }
    int count() const {
        int n = 0;
        for (uint64_t word : words) n += std::popcount(word);
        return n;
    }
    int rank() const { return count() / 2; }

    uint64_t hash() const {
        uint64_t bits = 0;
        for (uint64_t word : words) bits = mix(bits ^ word);
        return bits;
    }

    // Writes the lines in ascending order and returns their number.
    int lines(int* out) const {
        int n = 0;
        for (int w = 0; w < W; ++w)
            for (uint64_t bits = words[w]; bits; bits &= bits - 1)
                out[n++] = 64 * w + std::countr_zero(bits);
        return n;
    }

    // In a closed shell, lines 2p and 2p + 1 differ only in spin.
    static constexpr uint64_t alpha = 0x5555555555555555;
    Key flipped() const {
        Key key;
        for (int w = 0; w < W; ++w) key.words[w] = (words[w] & alpha) << 1 | (words[w] >> 1 & alpha);
        return key;
    }
    // The flip exchanges two θ wherever an orbital has both spins.
    bool flip_is_odd() const {
        uint64_t pairs = 0;
        for (uint64_t word : words) pairs ^= word & word >> 1 & alpha;
        return std::popcount(pairs) & 1;
    }
};

// Whether sorting θ_left θ_right takes an odd number of exchanges.
template <int W>
bool crossings(const Key<W>& left, const Key<W>& right) {
    uint64_t crossed = 0, carry = 0;
    for (int w = 0; w < W; ++w) {
        const uint64_t below = running_parity(right.words[w]) ^ carry;
        crossed ^= left.words[w] & below;
        carry = uint64_t(int64_t(below) >> 63);
    }
    return std::popcount(crossed) & 1;
}

// A fully labelled diagram θ_X ∂_Y Π t, built one excitor at a time.
template <int W>
struct Diagram {
    Key<W> internal, result;
    bool negative = false;
    bool vanishes = false;

    Diagram() = default;
    Diagram(const Key<W>& excitor, const Key<W>& lines)
        : internal(lines), result(excitor ^ lines), negative(crossings(lines, result)) {}

    // Joins one more excitor to the vertex by some of its lines.
    void attach(const Key<W>& excitor, const Key<W>& lines) {
        const Key<W> open = excitor ^ lines;
        negative ^= crossings(lines, open) ^ crossings(internal, lines);
        vanishes |= (internal & lines).any();
        internal = internal ^ lines;
        add_external(open);
    }

    void add_external(const Key<W>& lines) {
        negative ^= crossings(lines, result);
        vanishes |= (lines & result).any();
        result = result ^ lines;
    }
};

}  // namespace diagccmc
