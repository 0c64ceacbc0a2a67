// The kernel's one parallel construct.
#pragma once

#include <atomic>
#include <cstddef>
#include <exception>
#include <functional>
#include <utility>

#include "census.hpp"

namespace diagccmc {

// Runs task(thread) for each thread. No result depends on how many OpenMP really grants.
template <class Task>
void parallel(int threads, Task&& task) {
    const bool is_timed = census.is_on && threads > 1 && !census.is_counting();
    if (is_timed) census.begin_phase(threads);
    std::exception_ptr error;
#pragma omp parallel for schedule(static, 1) num_threads(threads) if (threads > 1 && !census.is_on)
    for (int thread = 0; thread < threads; ++thread) {
        try {
            task(thread);
        } catch (...) {
#pragma omp critical
            error = std::current_exception();
        }
        if (is_timed) census.end_task();
    }
    if (is_timed) census.end_phase();
    if (error) std::rethrow_exception(error);
}

// Runs task(index), or task(index, thread), each on whichever thread is free. The calling thread
// first runs `meanwhile`, which may therefore be Python.
template <class Task>
void parallel(int threads, int tasks, Task&& task, const std::function<void()>& meanwhile = [] {}) {
    const bool is_timed = census.is_on && !census.is_counting();
    std::atomic<int> next = 0;
    parallel(threads, [&](int thread) {
        if (thread == 0) meanwhile();
        for (int index = next++; index < tasks; index = next++) {
            if constexpr (std::is_invocable_v<Task, int, int>)
                task(index, thread);
            else
                task(index);
            if (is_timed) census.end_task();
        }
    });
}

// One thread's contiguous share of n items.
inline std::pair<size_t, size_t> share(size_t n, int thread, int threads) {
    return {n * thread / threads, n * (thread + 1) / threads};
}

constexpr size_t least_shared = 1 << 16;  // of items that take nanoseconds each

template <class Visit>
void in_shares(int threads, size_t n, Visit&& visit) {
    const int parts = n > least_shared ? threads : 1;
    parallel(parts, [&](int part) {
        for (auto [k, end] = share(n, part, parts); k < end; ++k) visit(k);
    });
}

}  // namespace diagccmc
