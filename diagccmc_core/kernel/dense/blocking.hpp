// One product out[M, N] += left[M, K] right[K, N] in blocks: a sector for each charge, and in it
// stretches of K.
#pragma once

#include <optional>

#include "gemm.hpp"
#include "halves.hpp"
#include "unfolding.hpp"

namespace diagccmc::dense {

// In elements: the K and the N of one matrix product, and the particles of N in one task. A
// gathered [K][N] of this size stays in the L2 cache.
constexpr int64_t stretch_depth = 512, batch_width = 192, tile_width = 192;
// The least K of a stretch that has only one set of holes, and is skipped wherever those make it 0;
// and the least N for which one set of holes is multiplied alone.
constexpr int64_t shortest_stretch = 128, single_width = 16;
// In elements: a task's sums if they are to stay in the cache, and at most; and the left matrices.
constexpr int64_t cached_tile = 1 << 16, largest_tile = 1 << 21, largest_pass = 1 << 24;
constexpr int64_t least_halved = 16;  // the side of a matrix

// Some holes of one charge, each with all the particles that complete the block's charge.
struct Segment {
    Span holes, particles;
    int64_t offset;  // along its index

    int64_t size() const { return holes.range.size * particles.range.size; }
};

// A stretch of K. Its part of `left` is unfolded as [M][stride], at `offset` in the buffer of its
// pass.
struct Stretch {
    std::vector<Segment> segments;
    int64_t depth = 0, stride = 0, offset = 0;
    int pass = 0;
};

// The matrices for one q of N.
struct Sector {
    std::vector<Segment> rows;
    std::vector<Stretch> stretches;
    int64_t height = 0, depth = 0, n_rows = 0;  // the last counts the holes of M and K
    std::optional<HalvedMatrix> halved;

    // For one column, in multiply-adds: to move an element takes about as long as 32.
    int64_t work() const {
        return (halved ? halved->size() : height * depth) + 32 * (height + depth);
    }
    // For one hole of N in a task, however narrow: each row that it meets must be found.
    int64_t overhead() const { return 512 * n_rows; }
};

// One product's three tensors as matrices.
class Blocking {
public:
    // If it `is_square`, it is T V T: M and N may be exchanged.
    Blocking(Unfolding out, Unfolding left, Unfolding right, bool is_square)
        : out(out),
          left(left),
          right(right),
          m(out.first),
          n(out.second),
          k(left.second),
          n_major(k.particles->count > n.particles->count && !is_ladder()),
          is_square(is_square) {}

    // Itself, or a product for each span of K's particles if only then each row of `left`, which
    // several holes of K meet, can go through its table once.
    std::vector<Blocking> in_parts() const {
        const int64_t pairs = m.holes->count * k.holes->count;
        const double of_rows = double(left.layout.holes.count) * m.particles->count /
                               left.layout.particles.charges.size();
        if (!n_major || pairs <= left.layout.holes.count ||
            of_rows * k.particles->count < largest_tile)
            return {*this};
        const int64_t width =
            std::clamp<int64_t>(largest_tile / 2 / of_rows, shortest_stretch, 4 * stretch_depth);
        std::vector<Blocking> parts;
        for (Charge charge : k.particles->charges) {
            const int64_t size = k.particles->size(charge), count = ceiling(size, width);
            for (int64_t part = 0; part < count; ++part)
                parts.push_back(*this),
                    parts.back().summed = Span{charge, part_of(size, part, count)};
        }
        return parts;
    }

    // Nothing if no element of `out` that is wanted has these holes in N and this q.
    const Sector* sector_for(Charge of_holes, Charge q, bool with_twins) {
        Sector sector;
        bool is_needed = false;
        for (Charge holes : m.holes->charges) {
            const Charge particles = m.particle_charge(holes, out.first_q(q));
            const Range some = particles_of_m(particles);
            if (!some.size) continue;
            sector.rows.push_back(
                {{holes, {0, m.holes->size(holes)}}, {particles, some}, sector.height});
            sector.height += sector.rows.back().size(), sector.n_rows += m.holes->size(holes);
            const Charge charge = out.charge(holes, of_holes);
            is_needed |= out.layout.holes.size(charge) &&
                         out.layout.particles.size(out.layout.of_columns(charge)) &&
                         (with_twins || !m.holes->tables.spin_flip || spin_of(charge) >= 0);
        }
        if (!is_needed) return nullptr;
        if (const auto found = sectors.find(q); found != sectors.end()) return &found->second;
        add_stretches(sector, right.first_q(q));
        if (is_ladder() && !left.strip && left.layout.is_neutral() && m.holes->tables.spin_flip &&
            !spin_of(q) && std::min(sector.height, sector.depth) >= least_halved)
            sector.halved = HalvedMatrix{{*m.particles, sector.rows[0].particles.charge},
                                         {*k.particles, k.particle_charge(0, right.first_q(q))}};
        longest_depth = std::max(longest_depth, sector.depth);
        return sector.depth ? &(sectors[q] = std::move(sector)) : nullptr;
    }

    // How often these holes of M and N count. A square takes only one of their two orders, by a
    // rule that a spin flip keeps.
    int times(Charge of_m, int64_t i, Charge of_n, int64_t j) const {
        if (!is_square) return 1;
        const Strings& holes = m.holes->x;
        const Line *a = holes.lines(holes.ranges[of_m].first + i),
                   *b = holes.lines(holes.ranges[of_n].first + j);
        for (int place = 0; place < holes.length; ++place)
            if (a[place] / 2 != b[place] / 2) return 2 * (a[place] > b[place]);
        return 1;
    }

    // If `left` is a strip, it has only some particles of M, or of K.
    Range particles_of_m(Charge charge) const {
        if (left.strip && left.has_x_first()) return m.particles->with_x(charge, *left.strip);
        return {0, m.particles->size(charge)};
    }
    Range particles_of_k(Charge charge) const {
        if (left.strip && !left.has_x_first()) return k.particles->with_x(charge, *left.strip);
        if (summed) return summed->charge == charge ? summed->range : Range{};
        return {0, k.particles->size(charge)};
    }

    // Calls visit(sector, segment of M, stretch) where M's particles have this charge.
    void each_block(Charge charge, int pass, auto&& visit) const {
        for (const auto& [q, sector] : sectors)
            for (const Segment& rows : sector.rows)
                for (const Stretch& stretch : sector.stretches)
                    if (rows.particles.charge == charge && stretch.pass == pass)
                        visit(sector, rows, stretch);
    }
    // The holes of M in those, and the sum of their depths.
    std::pair<int64_t, int64_t> count_blocks(Charge charge, int pass) const {
        int64_t holes = 0, depth = 0;
        each_block(charge, pass, [&](auto&, const Segment& rows, const Stretch& stretch) {
            holes += rows.holes.range.size, depth += rows.holes.range.size * stretch.depth;
        });
        return {holes, depth};
    }

    Unfolding out, left, right;
    Index m, n, k;
    bool n_major;  // gathers run along the longer string of particles
    bool is_square;
    int64_t longest_depth = 0;
    int first_pass = 0, last_pass = 0;
    std::optional<Span> summed;  // the particles of K, if not all
    std::map<Charge, Sector> sectors;

    bool is_in(int pass) const { return first_pass <= pass && pass <= last_pass; }

private:
    // `left` has no holes, and both its sides are long.
    bool is_ladder() const {
        return !left.layout.holes.n_lines() && m.particles->n_lines() > 1 &&
               k.particles->n_lines() > 1;
    }

    void add_stretches(Sector& sector, Charge q) const {
        for (Charge holes : k.holes->charges) {
            const Charge particles = k.particle_charge(holes, q);
            const Range some = particles_of_k(particles);
            const int64_t count = k.holes->size(holes), width = some.size;
            const int64_t depth = width >= shortest_stretch ? width : stretch_depth;
            const int64_t parts = std::min(count, ceiling(count * width, depth));
            for (int64_t part = 0; part < parts; ++part) {
                Segment segment{{holes, part_of(count, part, parts)}, {particles, some}, 0};
                if (!sector.depth || sector.stretches.back().depth + segment.size() > depth)
                    sector.stretches.emplace_back();
                Stretch& stretch = sector.stretches.back();
                segment.offset = stretch.depth;
                stretch.segments.push_back(segment);
                stretch.depth += segment.size(), sector.depth += segment.size();
                sector.n_rows += segment.holes.range.size;
                stretch.stride = n_major ? padded(stretch.depth) : stretch.depth;
            }
        }
    }
};

}  // namespace diagccmc::dense
