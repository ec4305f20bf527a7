// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only

// Asking the host's routing about a tunnel's far end.

#pragma once

#include "headers.h"

enum { AF_INET = 2, AF_INET6 = 10, LOOPBACK_IFINDEX = 1 };

// The TUN device towards the data network; 0 on a node that anchors nothing.
volatile const __u32 sgi_ifindex;

struct path {
	__u32 ifindex;
	struct bpf_redir_neigh next_hop;
};

// ask_routing looks a tunnel up as for a packet from the port's own socket, so the same rules apply.
static __always_inline bool ask_routing(struct __sk_buff *skb, const struct port *port, const struct tunnel *tunnel,
					struct bpf_fib_lookup *query, __u32 flags)
{
	query->family = port->version == 4 ? AF_INET : AF_INET6;
	query->ifindex = LOOPBACK_IFINDEX;
	query->l4_protocol = protocol_of(port);
	query->sport = bpf_htons(port->number);
	query->dport = bpf_htons(tunnel->remote_port);
	__builtin_memcpy(query->ipv6_src, port->address.words, sizeof(query->ipv6_src));
	__builtin_memcpy(query->ipv6_dst, tunnel->remote.words, sizeof(query->ipv6_dst));
	return bpf_fib_lookup(skb, query, sizeof(*query), flags) == BPF_FIB_LKUP_RET_SUCCESS;
}

// find_path fails without a route, without a known neighbour, and for a packet that needs fragments.
static __always_inline bool find_path(struct __sk_buff *skb, const struct port *port, const struct tunnel *tunnel, __u32 size,
				      __u8 dscp, struct path *path)
{
	struct bpf_fib_lookup query = {.tot_len = size};

	if (port->version == 4)
		query.tos = dscp << 2;
	else
		query.flowinfo = bpf_htonl(dscp << 22);
	if (size > 0xffff || !ask_routing(skb, port, tunnel, &query, 0) || query.ifindex == sgi_ifindex)
		return false;
	path->ifindex = query.ifindex;
	path->next_hop.nh_family = query.family;
	__builtin_memcpy(path->next_hop.ipv6_nh, query.ipv6_dst, sizeof(query.ipv6_dst));
	return true;
}

// came_from_peers_side is a strict reverse path check (RFC 3704 2.2). What fails it must pass the host's firewall.
static __always_inline bool came_from_peers_side(struct __sk_buff *skb, const struct port *port, struct tunnel *tunnel)
{
	if (tunnel->arrives_on == skb->ingress_ifindex)
		return true;
	struct bpf_fib_lookup query = {.tot_len = 1}; // With 0, the frame would have to fit the way back.

	if (!ask_routing(skb, port, tunnel, &query, BPF_FIB_LOOKUP_SKIP_NEIGH) || query.ifindex != skb->ingress_ifindex)
		return false;
	tunnel->arrives_on = query.ifindex;
	return true;
}
