// How products are cut into tasks along N, and into passes along K.
//
// The cuts depend on the tensors alone, so any number of threads adds in the same order.
#pragma once

#include "blocking.hpp"

namespace diagccmc::dense {

// No task has less work than about 0.1 ms, below which waking a thread costs more than it gains.
constexpr int64_t least_work = 1 << 21;
// A cut may repeat a gather or a scatter. A long product is cut like that only into a few tasks,
// and a brief one, of up to about 20 ms, into more: else its many calls would leave threads idle.
constexpr int64_t few_tasks = 12, more_tasks = 64, brief_work = 1 << 29;
// Wherever a cut repeats no gather, it gives up to this many tasks, of about 1 ms.
constexpr int64_t many_tasks = 256, ample_work = 1 << 25;

// How a task of a closed shell saves work by a spin flip.
enum class Twins {
    none,  // it only skips the rows of `out` that are twins
    // Its particles have a spin projection, and stand for their twins as well. Each row that they
    // reach is made, and delivered to itself or, flipped, to its twin.
    made,
    // Of a row of `right` and its twin only one is summed. Again each row of `out` is made.
    summed,
};

// Some columns of N: these particles, with each of these holes in each product.
struct Task {
    Span particles;
    Twins twins;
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
        const Layout& out = products[0].out.layout;
        // For twice the scatters, `summed` spares half of the gathers. If `out` has no holes, it
        // also spares half of the products.
        bool sums = false;
        for (const Blocking& each : whole)
            sums |= each.right.layout.size * (out.holes.n_lines() ? 1 : 64) > 4 * out.size;
        std::vector<Whole> wholes;
        int64_t work = 0;
        for (Charge charge : charges) {
            Twins twins = spin_of(charge) ? Twins::made : sums ? Twins::summed : Twins::none;
            wholes.push_back(whole_of({charge, {0, particles.size(charge)}},
                                      particles.tables.spin_flip ? twins : Twins::none));
            work += wholes.back().total();
        }
        for (const Whole& each : wholes)
            if (each.n_holes) add_tasks(each, work, charges.size());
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

    // All the columns of one charge of N's particles.
    struct Whole {
        Span all;
        Twins twins;
        std::vector<Column> columns;  // by product
        // For one particle: the elements of its tile, and its work.
        int64_t sums = 0, work = 0;
        int64_t overhead = 0, n_holes = 0;
        int64_t meeting = 0;  // the pairs of holes of M and N that reach one row of `out`

        int64_t total() const { return work * all.range.size + overhead; }
    };

    Whole whole_of(Span all, Twins twins) {
        Whole whole{all, twins, {}};
        for (Blocking& product : products) {
            Column& column = whole.columns.emplace_back();
            const Side& holes = *product.n.holes;
            int64_t made = 0;
            for (Charge charge : holes.charges)
                if (const Sector* sector = product.sector_for(
                        charge, product.n.q(charge, all.charge), twins != Twins::none)) {
                    column.sectors.emplace_back(charge, sector);
                    column.n_holes += holes.size(charge);
                    made += holes.size(charge) * sector->height;
                    whole.work += holes.size(charge) * sector->work();
                    whole.overhead += holes.size(charge) * sector->overhead();
                }
            const int64_t pairs =
                ceiling(product.m.holes->count * holes.count, product.out.layout.holes.count);
            whole.sums = std::max(whole.sums, ceiling(made, pairs)), whole.meeting += pairs;
            whole.n_holes = std::max(whole.n_holes, column.n_holes);
        }
        return whole;
    }

    void add_tasks(const Whole& whole, int64_t all_work, int64_t n_charges) {
        const auto& [all, twins, columns, sums, work, overhead, n_holes, meeting] = whole;
        // The tasks that this charge should give, for the threads to share evenly.
        const int64_t size = all.range.size;
        const bool is_fine = all_work < brief_work || (meeting == 1 && products[0].n_major);
        const int64_t wanted = ceiling(
            whole.total(), std::max(all_work / (is_fine ? more_tasks : few_tasks), least_work));
        // A task's particles: at most what keeps its tile in the cache, and enough for quick
        // products.
        const int64_t widest = std::max(tile_width, cached_tile / sums);
        const int64_t narrowest = meeting > 1 || n_holes == 1 ? tile_width / 2 : 2 * tile_width;
        const int64_t ample = std::min(ceiling(many_tasks, n_charges), work * size / ample_work);
        const int64_t parts =
            std::max({ceiling(size, widest), std::min(wanted, size / narrowest),
                      std::min(ample, size / (meeting > 1 ? narrowest : tile_width))});
        const int64_t width = ceiling(size, parts);
        // What meets in a row is added up in the tile and scattered once. So the holes are dealt
        // into groups only if the tile would be too large, or the tasks too few.
        const int64_t tile = meeting > 1 ? largest_tile : cached_tile;
        int64_t groups = std::min(ceiling(n_holes * width, batch_width),
                                  std::max(ceiling(sums * width, tile), ceiling(wanted, parts)));
        if (is_fine) groups = std::max(groups, ceiling(wanted, parts));
        // Rows that are too many to keep are gathered for each hole anyway. Each group ends in a
        // scatter, which may take an eighth of its time.
        if (products[0].right.layout.size > largest_tile * n_charges * parts)
            groups = std::max(groups, std::min({ample / parts, work / (8 * 32 * sums),
                                                4 * n_holes * width / batch_width}));
        groups = std::min(groups, n_holes);
        for (int64_t part = 0; part < parts; ++part)
            for (int64_t group = 0; group < groups; ++group)
                add_task({{all.charge, part_in_steps(size, slack, part, parts)}, twins, {}},
                         columns, group, groups);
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
                    task.work +=
                        size * (task.particles.range.size * sector->work() + sector->overhead());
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
