// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only

// Holding packets to the MBR and the AMBR. meter.go does the same to the same buckets.

#pragma once

#include "cells.h"

#define SECOND 1000000000ULL

// How far ahead of its rate a flow may get, in nanoseconds.
volatile const __s64 rate_burst;

static __always_inline bool admits(const struct limit *limit, __u64 now)
{
	return (__s64)(limit->paid_at - now) <= rate_burst;
}

static __always_inline void charge(struct limit *limit, __u64 now, __u64 size)
{
	if (!limit->rate)
		return;
	__u64 cost = size * 8 * SECOND / limit->rate, paid_at = limit->paid_at;

	// Of several CPUs that find the bucket full, one brings it up to date and the others add to that.
	if (paid_at >= now || __sync_val_compare_and_swap(&limit->paid_at, paid_at, now + cost) != paid_at)
		__sync_fetch_and_add(&limit->paid_at, cost);
}

// police reports whether a packet keeps to both limits. A dropped packet costs neither.
static __always_inline bool police(struct bearer *bearer, struct limit *ambr, __u32 size)
{
	bool shares = !bearer->guaranteed && ambr->rate;

	if (!shares && !bearer->mbr.rate)
		return true;
	__u64 now = bpf_ktime_get_coarse_ns(); // A tick is short beside the burst.

	if (!admits(&bearer->mbr, now) || (shares && !admits(ambr, now)))
		return false;
	charge(&bearer->mbr, now, size);
	if (shares)
		charge(ambr, now, size);
	return true;
}
