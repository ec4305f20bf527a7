// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only

// The Internet checksum (RFC 1071).

#pragma once

#include "packet.h"

// A jumbo frame is the longest that is summed.
#define MAX_SUMMED 9216

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline __u16 sum_ipv4_header(const struct iphdr *ip)
{
	const __u32 *words = (const __u32 *)ip;

	return fold((__u64)words[0] + words[1] + words[2] + words[3] + words[4]);
}

static __always_inline __u16 sum_pseudo_header(const union address *from, const union address *to, __u8 protocol, __u32 length)
{
	__u64 sum = bpf_htonl(protocol + length);

	for (int i = 0; i < 4; i++)
		sum += (__u64)from->words[i] + to->words[i];
	return fold(sum);
}

// sum_rest adds the frame from an offset on to a sum. It is negative if it cannot.
__noinline int sum_rest(struct __sk_buff *skb, __u32 offset, __u32 sum)
{
	enum { LONG_STEP = 512, SHORT_STEP = 64 };
	__be32 tail[SHORT_STEP / 4] = {};

	if (offset > MAX_OFFSET || skb->len > MAX_SUMMED || bpf_skb_pull_data(skb, skb->len))
		return -1;
	void *at = FRAME_POINTER(skb, data) + offset, *end = FRAME_POINTER(skb, data_end);
	__u64 left = (skb->len - offset) % SHORT_STEP;

	for (int i = 0; i < MAX_SUMMED / LONG_STEP && at + LONG_STEP <= end; i++, at += LONG_STEP)
		sum = bpf_csum_diff(NULL, 0, at, LONG_STEP, sum);
	for (int i = 0; i < LONG_STEP / SHORT_STEP && at + SHORT_STEP <= end; i++, at += SHORT_STEP)
		sum = bpf_csum_diff(NULL, 0, at, SHORT_STEP, sum);
	barrier_var(left);
	if (left > 0 && bpf_skb_load_bytes(skb, skb->len - left, tail, left))
		return -1;
	return fold((__u32)bpf_csum_diff(NULL, 0, tail, sizeof(tail), sum));
}
