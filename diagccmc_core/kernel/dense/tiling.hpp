// How products out[M, N] += left[M, K] right[K, N] are cut into pieces that fit the cache.
//
// The cuts depend on the tensors alone, so any number of threads adds in the same order.
#pragma once

#include <optional>

#include "gemm.hpp"
#include "halves.hpp"
#include "unfolding.hpp"

namespace diagccmc::dense {

inline int64_t env(const char* n, int64_t v) { return getenv(n) ? atoll(getenv(n)) : v; }
// In elements: the K and the N of one matrix product, and the particles of N in one task. A
// gathered [K][N] of this size stays in the L2 cache.
inline int64_t stretch_depth = env("SD", 512), batch_width = env("BW", 192), tile_width = env("TW", 192);
// The least K of a stretch that has only one set of holes, and is skipped wherever those make it 0.
inline int64_t shortest_stretch = env("SS", 128), single_width = env("SW", 16);
// In elements: a task's sums if they are to stay in the cache, and at most; and the left matrices.
inline int64_t cached_tile = env("CT", 1 << 16), largest_tile = env("LT", 1 << 21), largest_pass = 1 << 24;
// Products are cut into at least this many tasks, unless they would have less work than that:
// about 0.1 ms, below which waking a thread costs more than it gains.
constexpr int64_t fewest_tasks = 12, least_work = 1 << 21;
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

// The matrices of one q.
struct Sector {
    std::vector<Segment> rows;
    std::vector<Stretch> stretches;
    int64_t height = 0, depth = 0;
    std::optional<HalvedMatrix> halved;

    // For one column, in multiply-adds: to move an element takes about as long as 32.
    int64_t work() const { return (halved ? halved->size() : height * depth) + 32 * (height + depth); }
};

// One product's three tensors as matrices.
class Blocking {
public:
    Blocking(Unfolding out, Unfolding left, Unfolding right)
        : out(out),
          left(left),
          right(right),
          m(out.first),
          n(out.second),
          k(left.second),
          n_major(k.particles->count > n.particles->count && !is_ladder()) {}

    // Itself, or a product for each span of K's particles if only then each row of `left`, which
    // several holes of K meet, can go through its table once.
    std::vector<Blocking> in_parts() const {
        const int64_t pairs = m.holes->count * k.holes->count;
        const double of_rows = double(left.layout.holes.count) * m.particles->count /
                               left.layout.particles.charges.size();
        if (!n_major || pairs <= left.layout.holes.count || of_rows * k.particles->count < largest_tile)
            return {*this};
        const int64_t width = std::clamp<int64_t>(largest_tile / 2 / of_rows, shortest_stretch, 4 * stretch_depth);
        std::vector<Blocking> parts;
        for (Charge charge : k.particles->charges) {
            const int64_t size = k.particles->size(charge), count = ceiling(size, width);
            for (int64_t part = 0; part < count; ++part)
                parts.push_back(*this), parts.back().summed = Span{charge, part_of(size, part, count)};
        }
        return parts;
    }

    // Nothing if no element of `out` that is wanted has these holes in N and this q.
    const Sector* sector_for(Charge of_holes, Charge q, bool with_twins) {
        Sector sector;
        bool is_needed = false;
        for (Charge holes : m.holes->charges) {
            const Charge particles = m.particle_charge(holes, q);
            if (!m.particles->size(particles)) continue;
            sector.rows.push_back({{holes, {0, m.holes->size(holes)}},
                                   {particles, {0, m.particles->size(particles)}},
                                   sector.height});
            sector.height += sector.rows.back().size();
            const Charge charge = out.charge(holes, of_holes);
            is_needed |= out.layout.holes.size(charge) && out.layout.particles.size(charge) &&
                         (with_twins || !m.holes->tables.spin_flip || spin_of(charge) >= 0);
        }
        if (!is_needed) return nullptr;
        if (const auto found = sectors.find(q); found != sectors.end()) return &found->second;
        add_stretches(sector, q);
        if (is_ladder() && m.holes->tables.spin_flip && !spin_of(q) &&
            std::min(sector.height, sector.depth) >= least_halved)
            sector.halved = HalvedMatrix{{*m.particles, sector.rows[0].particles.charge},
                                         {*k.particles, k.particle_charge(0, q)}};
        longest_depth = std::max(longest_depth, sector.depth);
        return sector.depth ? &(sectors[q] = std::move(sector)) : nullptr;
    }

    Unfolding out, left, right;
    Index m, n, k;
    bool n_major;  // gathers run along the longer string of particles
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
            if (summed && summed->charge != particles) continue;
            const Range some = summed ? summed->range : Range{0, k.particles->size(particles)};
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
                stretch.stride = n_major ? ceiling(stretch.depth, slack) * slack : stretch.depth;
            }
        }
    }
};

// Some columns of N: these particles, with each of these holes in each product.
struct Task {
    Span particles;
    // In a closed shell, particles with a spin projection also stand for their twins: each row that
    // they reach is then made, and delivered to itself or, flipped, to its twin.
    bool with_twins;
    std::vector<std::vector<Span>> holes;
    int64_t work = 0;
};

// For products that split the particles of `out` alike, and so can share a task's sums.
class Tiling {
public:
    explicit Tiling(const std::vector<Blocking>& whole) {
        for (size_t k = 0; k < whole.size(); ++k)
            for (Blocking& part : whole[k].in_parts())
                products.push_back(std::move(part)), origins.push_back(k);
        const Side& particles = *products[0].n.particles;
        std::vector<Charge> charges = particles.charges;
        if (particles.tables.spin_flip)
            std::erase_if(charges, [](Charge charge) { return spin_of(charge) < 0; });
        for (Charge charge : charges)
            add_tasks({charge, {0, particles.size(charge)}},
                      particles.tables.spin_flip && spin_of(charge), charges.size());
        std::ranges::stable_sort(tasks, {}, [](const Task& task) { return -task.work; });
        place_left_matrices();
    }

    std::vector<Blocking> products;
    std::vector<int> origins;  // the product that each is a part of
    std::vector<Task> tasks;
    int passes = 1;
    int64_t buffer_size = 0;

private:
    // What one product does for one particle of N.
    struct Column {
        std::vector<std::pair<Charge, const Sector*>> sectors;  // by the charge of N's holes
        int64_t n_holes = 0;
    };

    void add_tasks(Span all, bool with_twins, int64_t n_charges) {
        std::vector<Column> columns;
        int64_t sums = 0, work = 0, n_holes = 0, meeting = 0;
        for (Blocking& product : products) {
            Column& column = columns.emplace_back();
            const Side& holes = *product.n.holes;
            int64_t made = 0;
            for (Charge charge : holes.charges)
                if (const Sector* sector =
                        product.sector_for(charge, product.n.q(charge, all.charge), with_twins)) {
                    column.sectors.emplace_back(charge, sector);
                    column.n_holes += holes.size(charge);
                    made += holes.size(charge) * sector->height;
                    work += holes.size(charge) * sector->work();
                }
            // This many pairs of holes of M and N reach one row of `out`.
            const int64_t pairs =
                ceiling(product.m.holes->count * holes.count, product.out.layout.holes.count);
            sums = std::max(sums, ceiling(made, pairs)), meeting += pairs;
            n_holes = std::max(n_holes, column.n_holes);
        }
        if (!n_holes) return;
        // The tasks that this charge should give, for the threads to share evenly.
        const int64_t size = all.range.size;
        const int64_t wanted =
            std::min(ceiling(fewest_tasks, n_charges), ceiling(work * size, least_work));
        // A task's particles: at most what keeps its tile in the cache, and enough for quick products.
        const int64_t widest = std::max(tile_width, cached_tile / sums);
        const int64_t narrowest = meeting > 1 || n_holes == 1 ? tile_width / 2 : 2 * tile_width;
        const int64_t parts = std::max(ceiling(size, widest), std::min(wanted, size / narrowest));
        const int64_t width = ceiling(size, parts);
        // What meets in a row is added up in the tile and scattered once. So the holes are dealt
        // into groups only if the tile would be too large, or the tasks too few.
        const int64_t tile = meeting > 1 ? largest_tile : cached_tile;
        const int64_t groups = std::min({n_holes, ceiling(n_holes * width, batch_width),
                                         std::max(ceiling(sums * width, tile), ceiling(wanted, parts))});
        for (int64_t part = 0; part < parts; ++part) {
            // In whole registers, but for the last.
            const Range some = part_of(ceiling(size, slack), part, parts);
            const int64_t first = some.first * slack, end = std::min(some.end() * slack, size);
            for (int64_t group = 0; group < groups; ++group)
                add_task({{all.charge, {first, end - first}}, with_twins, {}}, columns, group, groups);
        }
    }

    void add_task(Task task, const std::vector<Column>& columns, int64_t group, int64_t groups) {
        for (size_t k = 0; k < products.size(); ++k) {
            Range holes = part_of(columns[k].n_holes, group, groups);
            auto& spans = task.holes.emplace_back();
            for (const auto& [charge, sector] : columns[k].sectors) {
                const int64_t count = products[k].n.holes->size(charge);
                const int64_t first = std::max<int64_t>(holes.first, 0);
                if (const int64_t size = std::min(holes.end(), count) - first; size > 0) {
                    spans.push_back({charge, {first, size}});
                    task.work += size * task.particles.range.size * sector->work();
                }
                holes.first -= count;
            }
        }
        tasks.push_back(std::move(task));
    }

    void place_left_matrices() {
        int64_t filled = 0;
        for (Blocking& product : products) {
            // A part's rows are gathered once only if it has a single pass.
            if (product.summed && filled > largest_pass / 8) filled = 0, ++passes;
            product.first_pass = passes - 1;
            for (auto& [q, sector] : product.sectors)
                for (Stretch& stretch : sector.stretches) {
                    const int64_t size =
                        sector.halved ? sector.halved->size() : sector.height * stretch.stride;
                    if (filled && filled + size > largest_pass) filled = 0, ++passes;
                    stretch.pass = passes - 1, stretch.offset = filled;
                    buffer_size = std::max(buffer_size, filled += size);
                }
            product.last_pass = passes - 1;
        }
    }
};

}  // namespace diagccmc::dense
