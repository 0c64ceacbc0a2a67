// The derivatives of a closed shell's (T) by all that it is made of: triples.hpp, run backwards.
#pragma once

#include "triples.hpp"

namespace diagccmc::dense {

class TriplesDerivatives {
public:
    using Triples = dense::Triples<double>;
    using Holes = Triples::Holes;
    using Values = std::vector<double>;

    explicit TriplesDerivatives(Triples& triples)
        : t_(triples), o_(t_.o_), v_(t_.v_), shares_(t_.scratch_.size()) {
        by_.levels.resize(o_ + v_), by_.t1.resize(o_ * v_), by_.fock.resize(o_ * v_);
        by_.t2.resize(o_ * o_ * v_ * v_), by_.ovov.resize(by_.t2.size());
        by_ooov_.resize(o_ * o_ * o_ * v_);
        for (const Values& left : t_.left_) by_left_.emplace_back(left.size());
    }

    // Returns the energy of these triples. They are added in their order, on any number of threads.
    double add(const std::vector<Holes>& holes) {
        double energy = 0;
        for (size_t first = 0; first < holes.size(); first += shares_.size()) {
            const int count = std::min(shares_.size(), holes.size() - first);
            parallel(count, [&](int n) { make(holes[first + n], t_.scratch_[n], shares_[n]); });
            for (int n = 0; n < count; ++n) energy += collect(holes[first + n], shares_[n]);
        }
        return energy;
    }

    // By the orbital energies, t1, the Fock matrix, t2 and ovov, each in the shape that it is given
    // in. Those by the other integrals are added to `by_integrals`, at these places.
    std::array<Values, 5> totals(const Places& places, double* by_integrals) const {
        Small by = by_;
        for (int i = 0; i < o_; ++i) {
            const auto at = t_.left_offsets(i);
            t_.each_pair([&](int a, int b, int h) {
                const double* row =
                    by_left_[i].data() + at[h] + t_.pairs_[a * v_ + b] * t_.depth(i, h);
                for (int e : t_.of_irrep_[t_.irreps_[i] ^ h])
                    if (e < o_)
                        by.t2[square(i, e) + a * v_ + b] -= *row++;
                    else
                        by_integrals[places.at(i, o_ + a, o_ + b, e)] += *row++;
            });
        }
        // Only the elements that symmetry allows have been reached.
        for (int64_t n = 0; n < std::ssize(by_ooov_); ++n)
            if (const int64_t jek = n / v_; by_ooov_[n] != 0)
                by_integrals[places.at(jek / o_ / o_, jek / o_ % o_, jek % o_, o_ + n % v_)] +=
                    by_ooov_[n];
        return {by.levels, by.t1, by.fock, std::move(by.t2), std::move(by.ovov)};
    }

private:
    static constexpr int orders[6][3] = {{0, 1, 2}, {0, 2, 1}, {1, 0, 2},
                                         {1, 2, 0}, {2, 0, 1}, {2, 1, 0}};

    struct Small {
        Values levels, t1, fock, t2, ovov;
    };

    // Of one triple. Its holes are numbered by their places, 0 to 2.
    struct Share {
        double energy;
        Small by;     // t1 and fock by a hole, and t2 and ovov by the two after it
        Values by_w;  // [ab][c]
        std::array<Values, 3> by_left;
        std::array<Values, 6> by_right;  // by order
    };

    int64_t square(int i, int j) const { return (i * o_ + j) * v_ * v_; }
    static Holes in_order(Holes holes, const int (&order)[3]) {
        return {holes[order[0]], holes[order[1]], holes[order[2]]};
    }

    void make(Holes holes, Triples::Scratch& scratch, Share& share) const {
        t_.multiply_all(holes, scratch);
        share.energy = 0, share.by_w.assign(scratch.parts[0].size(), 0);
        share.by.levels.assign(o_ + v_, 0);
        share.by.t1.assign(3 * v_, 0), share.by.fock.assign(3 * v_, 0);
        share.by.t2.assign(3 * v_ * v_, 0), share.by.ovov.assign(3 * v_ * v_, 0);
        t_.each_cube(holes, [&](Range as, Range bs, Range cs) {
            t_.each_element(holes, scratch, scratch, as, bs, cs, [&](const Triples::Element& x) {
                add_element(holes, x, scratch.rows, share);
            });
        });
        for (int n = 0; n < 6; ++n) undo_product(holes, n, scratch, share);
    }

    void add_element(Holes holes, const Triples::Element& x, const std::vector<int64_t>& rows,
                     Share& share) const {
        const double scale = x.weight / x.gap, energy = x.energy();
        const auto by_v = x.coupled(x.W), by_w = x.coupled(x.V);
        share.energy += energy;
        for (int place = 0; place < 3; ++place) {
            share.by.levels[holes[place]] -= energy / x.gap;
            share.by.levels[o_ + x.lines[0][place]] += energy / x.gap;
        }
        for (int n = 0; n < 6; ++n) {
            const auto [a, b, c] = x.lines[n];
            share.by_w[rows[a * v_ + b] + c] += scale * (by_v[n] + by_w[n]);
        }
        const Triples::Given& given = t_.given_;
        for (int place = 0; place < 3; ++place) {
            const int next = (place + 1) % 3, last = (place + 2) % 3, i = holes[place];
            const int64_t jk = square(holes[next], holes[last]);
            for (int n = 0; n < 6; ++n) {
                const int a = x.lines[n][place], bc = x.lines[n][next] * v_ + x.lines[n][last];
                if (t_.irrep(a) != t_.irreps_[i]) continue;
                const double by = scale * by_v[n];
                share.by.t1[place * v_ + a] += by * given.ovov[jk + bc];
                share.by.fock[place * v_ + a] += by * given.t2[jk + bc];
                share.by.ovov[place * v_ * v_ + bc] += by * given.t1[i * v_ + a];
                share.by.t2[place * v_ * v_ + bc] += by * given.fock[i * v_ + a];
            }
        }
    }

    void undo_product(Holes unordered, int n, Triples::Scratch& scratch, Share& share) const {
        const Holes holes = in_order(unordered, orders[n]);
        const int i = holes[0], total = t_.irreps_[i] ^ t_.irreps_[holes[1]] ^ t_.irreps_[holes[2]];
        const double* by_out = n ? reordered(total, orders[n], scratch, share) : share.by_w.data();
        Values &by_left = share.by_left[orders[n][0]], &by_right = share.by_right[n];
        if (n % 2 == 0) by_left.assign(t_.left_[i].size(), 0);
        by_right.clear();
        const auto at = t_.left_offsets(i);
        for (int h = 0; h < 8; ++h) {
            const int height = t_.n_pairs_[h], width = t_.count(total ^ h), depth = t_.depth(i, h);
            by_right.resize(by_right.size() + depth * width);
            if (height && width && depth) {
                t_.fill_right(holes, h, scratch.right);
                multiply<double>(height, depth, width, 1, by_out, scratch.right.data(), true, 1,
                                 &by_left[at[h]]);
                multiply_columns(depth, width, height, &t_.left_[i][at[h]], depth, by_out, width,
                                 &by_right[by_right.size() - depth * width]);
            }
            by_out += int64_t(height) * width;
        }
    }

    // The derivative by W with its particles in this order. W itself is no longer needed.
    const double* reordered(int total, const int (&order)[3], Triples::Scratch& scratch,
                            const Share& share) const {
        double* out = scratch.parts[0].data();
        const int64_t* rows = scratch.rows.data();
        int x[3];
        int &a = x[order[0]], &b = x[order[1]], &c = x[order[2]];
        for (a = 0; a < v_; ++a)
            for (b = 0; b < v_; ++b) {
                const int h = total ^ t_.irrep(a) ^ t_.irrep(b), end = t_.first_[h + 1];
                double* row = out + rows[a * v_ + b];
                for (c = t_.first_[h]; c < end; ++c)
                    row[c] = share.by_w[rows[x[0] * v_ + x[1]] + x[2]];
            }
        return out;
    }

    double collect(Holes holes, const Share& share) {
        const auto add = [](const Values& from, int place, int64_t size, Values& to,
                            int64_t first) {
            for (int64_t n = 0; n < size; ++n) to[first + n] += from[place * size + n];
        };
        add(share.by.levels, 0, o_ + v_, by_.levels, 0);
        for (int place = 0; place < 3; ++place) {
            const int i = holes[place];
            const int64_t jk = square(holes[(place + 1) % 3], holes[(place + 2) % 3]);
            add(share.by.t1, place, v_, by_.t1, i * v_),
                add(share.by.fock, place, v_, by_.fock, i * v_);
            add(share.by.t2, place, v_ * v_, by_.t2, jk);
            add(share.by.ovov, place, v_ * v_, by_.ovov, jk);
            add(share.by_left[place], 0, by_left_[i].size(), by_left_[i], 0);
        }
        for (int n = 0; n < 6; ++n) {
            const Holes ordered = in_order(holes, orders[n]);
            const int j = ordered[1], k = ordered[2];
            const double* next = share.by_right[n].data();
            for (int h = 0; h < 8; ++h)
                t_.each_of_right(ordered, h, [&](int e, int c) {
                    (e < o_ ? by_ooov_[((j * o_ + e) * o_ + k) * v_ + c]
                            : by_.t2[square(j, k) + (e - o_) * v_ + c]) += *next++;
                });
        }
        return share.energy;
    }

    Triples& t_;
    int64_t o_, v_;
    Small by_;
    Values by_ooov_;  // (je|kc)
    std::vector<Values> by_left_;
    std::vector<Share> shares_;
};

}  // namespace diagccmc::dense
