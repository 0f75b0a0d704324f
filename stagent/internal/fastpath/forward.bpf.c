//go:build ignore

// The kernel's data path: package forward's Worker, for packets that go from one
// Ethernet to others. Anything else, and anything damaged, is left for that
// Worker, so the two cannot disagree about it. "make bpf" compiles this.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define INLINE static __always_inline

// Lets a test see that the object was built from this text.
const volatile char source_hash[] = SOURCE_HASH;

enum {
	LEAVE = TC_ACT_UNSPEC,
	DROP = TC_ACT_SHOT,

	MAX_BRANCHES = 16,
	IP_LEN = 20,
	ST_LEN = 8,
	ST_STAMPED_LEN = 16,
	// The helper that makes room for an IP header refuses much longer frames.
	MAX_FRAME = 15000,
	// As in package token.
	FRACTION_BITS = 14,
	// One in so many packets is sent in the way that shows a failure.
	SAMPLE = 64,
};

// All state is in one array of cache lines, which the agent maps and writes. A
// hash map would need no such care, but with 10,000 streams its lookups cost a
// third of the rate. Lines refer to each other by index, and 0 is none.
// These three have twins in layout.go.

// A cell holds the bucket and counters of a stream, or the counters of a branch.
struct cell {
	__s64 full_at;
	__u64 packets, bytes, over_rate, wrong_sender, too_big, send_failed, agents_own;
};

// Rules and branches never change while a HID leads to them.
struct rule {
	__u32 cell, first_branch, ifindex;
	__be32 from, to, group;
	__u16 from_mac[ETH_ALEN / 2], group_mac[ETH_ALEN / 2];
	__u32 overhead;
	// A bucket's depth rises by step with each priority.
	__s64 per_byte, depth, step;
};

struct branch {
	__u32 cell, next, ifindex, priority;
	__u16 max_packet;
	__be16 hid;
	__u16 in_ip;
	// The IP header's length and checksum are 0.
	__u16 header[(ETH_HLEN + IP_LEN) / 2];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); // the loader sets it
	__type(key, __u32);
	__type(value, struct cell);
} lines SEC(".maps");

// The index of each HID's rule. A map's values are at least 8 bytes apart.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 65536);
	__type(key, __u32);
	__type(value, __u64);
} by_hid SEC(".maps");

// These keep the two types in the object, for the test that compares layouts.
const struct rule *unused_rule;
const struct branch *unused_branch;

// The kernel's clock when the agent's read 0.
volatile __s64 epoch;

// A packet is what parse has learned of a frame.
struct packet {
	__u16 destination[ETH_ALEN / 2], sender[ETH_ALEN / 2];
	__be32 from, to;
	// The first words of the ST header, and the sum of those that we never change.
	__u16 head[ST_LEN / 2];
	__u32 fixed_sum;
	__u32 total, header_len, in_ip;
};

INLINE __u16 fold(__u32 sum)
{
	sum = (sum >> 16) + (sum & 0xffff);
	return ~(sum + (sum >> 16));
}

INLINE __u32 sum_of(const __u16 *words, int count)
{
	__u32 sum = 0;
#pragma unroll
	for (int i = 0; i < count; i++)
		sum += words[i];
	return sum;
}

INLINE int same_mac(const void *a, const void *b)
{
	const __u16 *x = a, *y = b;
	return !((x[0] ^ y[0]) | (x[1] ^ y[1]) | (x[2] ^ y[2]));
}

INLINE void count(__u64 *counter, __u64 n) { __sync_fetch_and_add(counter, n); }

INLINE void *line(__u32 index) { return index ? bpf_map_lookup_elem(&lines, &index) : 0; }

INLINE int parse_st(const __u8 *st, const void *end, __u32 available, struct packet *p)
{
	const __u16 *words = (const void *)st;
	if ((const void *)(st + ST_LEN) > end || st[0] != 0x52)
		return 0;
	__builtin_memcpy(p->head, words, ST_LEN);
	p->fixed_sum = words[0] + words[1];
	p->header_len = ST_LEN;
	if (st[1] & 0x10) {
		if ((const void *)(st + ST_STAMPED_LEN) > end)
			return 0;
		p->fixed_sum += sum_of(words + 4, 4);
		p->header_len = ST_STAMPED_LEN;
	}
	p->total = bpf_ntohs(words[1]);
	return !fold(p->fixed_sum + words[2] + words[3]) && p->total >= p->header_len && p->total <= available;
}

// parse reports whether the frame holds an intact ST packet.
INLINE int parse(struct __sk_buff *skb, struct packet *p)
{
	__u32 len = skb->len, headers = ETH_HLEN + IP_LEN + ST_STAMPED_LEN;
	if (skb->data_end - skb->data < headers && skb->data_end - skb->data < len)
		bpf_skb_pull_data(skb, len < headers ? len : headers);

	const __u8 *frame = (void *)(long)skb->data, *ip = frame + ETH_HLEN;
	const void *end = (void *)(long)skb->data_end;
	if ((const void *)(ip + ST_LEN) > end)
		return 0;
	__builtin_memcpy(p->destination, (const __u16 *)frame, 2 * ETH_ALEN);
	if (ip[0] != 0x45)
		return parse_st(ip, end, len - ETH_HLEN, p);

	const __u16 *words = (const void *)ip;
	if ((const void *)(ip + IP_LEN) > end || ip[9] != 5 || words[3] & bpf_htons(0x3fff) || fold(sum_of(words, IP_LEN / 2)))
		return 0;
	__u32 total = bpf_ntohs(words[1]);
	p->in_ip = 1;
	__builtin_memcpy(&p->from, words + 6, 8);
	return total >= IP_LEN && total <= len - ETH_HLEN && parse_st(ip + IP_LEN, end, total - IP_LEN, p);
}

enum sender { PREVIOUS_HOP, WRONG_SENDER, NOT_OURS };

INLINE enum sender sender_of(const struct __sk_buff *skb, const struct packet *p, const struct rule *r)
{
	const __u16 unknown[ETH_ALEN / 2] = {};
	int same = skb->ifindex == r->ifindex && (p->in_ip ? p->from == r->from : same_mac(p->sender, r->from_mac));
	if (skb->pkt_type == PACKET_MULTICAST) {
		int to_group = same_mac(p->destination, r->group_mac) && (!p->in_ip || p->to == r->group);
		return same && to_group ? PREVIOUS_HOP : NOT_OURS;
	}
	// It may be passing through on its way to another agent.
	if (p->in_ip && p->to != r->to)
		return NOT_OURS;
	if (!p->in_ip && skb->ifindex == r->ifindex && (same_mac(r->from_mac, unknown) || same_mac(p->sender, unknown)))
		return PREVIOUS_HOP;
	return same ? PREVIOUS_HOP : WRONG_SENDER;
}

// conforms is token.Bucket's Take.
INLINE int conforms(struct cell *c, const struct rule *r, __u32 priority, __u64 bytes)
{
	// The coarse clock lags by milliseconds, and routers allow for far more jitter.
	__s64 now = bpf_ktime_get_coarse_ns() - epoch, cost = bytes * r->per_byte >> FRACTION_BITS;
	__s64 depth = r->depth + priority * r->step;
	if (depth < cost)
		depth = cost;
	for (int attempt = 0; attempt < 4; attempt++) {
		__s64 old = *(volatile __s64 *)&c->full_at, next = (old > now ? old : now) + cost;
		if (next - now > depth)
			return 0;
		if (__sync_val_compare_and_swap(&c->full_at, old, next) == old)
			return 1;
	}
	// Other cores keep winning, and each time there was room.
	count((__u64 *)&c->full_at, cost);
	return 1;
}

// reframe leaves room for an IP header or none, and cuts off what follows the
// packet. Padding up to Ethernet's least stays: the helpers need it.
INLINE long reframe(struct __sk_buff *skb, struct packet *p, __u32 in_ip)
{
	if (in_ip != p->in_ip) {
		if (!in_ip && skb->len < ETH_ZLEN && bpf_skb_change_tail(skb, ETH_ZLEN, 0))
			return -1;
		if (bpf_skb_adjust_room(skb, in_ip ? IP_LEN : -IP_LEN, BPF_ADJ_ROOM_MAC, 0))
			return -1;
		p->in_ip = in_ip;
	}
	__u32 len = ETH_HLEN + (in_ip ? IP_LEN : 0) + p->total;
	if (len < ETH_ZLEN)
		len = ETH_ZLEN;
	return skb->len > len ? bpf_skb_change_tail(skb, len, 0) : 0;
}

INLINE long address(struct __sk_buff *skb, struct packet *p, const struct branch *b)
{
	enum { IP = ETH_HLEN / 2, ST = IP + IP_LEN / 2 };
	__u32 in_ip = b->in_ip;
	if (reframe(skb, p, in_ip))
		return -1;
	__u16 *out = (void *)(long)skb->data, *st = out + IP;
	const void *end = (void *)(long)skb->data_end;
	if ((const void *)(st + ST_LEN / 2) > end)
		return -1;
	__builtin_memcpy(out, b->header, ETH_HLEN);
	if (in_ip) {
		st = out + ST;
		if ((const void *)(st + ST_LEN / 2) > end)
			return -1;
		__u16 total = bpf_htons(IP_LEN + p->total);
		__builtin_memcpy(out + IP, b->header + IP, IP_LEN);
		out[IP + 1] = total;
		out[IP + 5] = fold(sum_of(b->header + IP, IP_LEN / 2) + total);
	}
	st[2] = b->hid;
	st[3] = fold(p->fixed_sum + b->hid);
	skb->priority = b->priority;
	return 0;
}

// send_copy returns TC_ACT_REDIRECT if it used the packet itself. That saves
// copying it but hides a failure, so a branch that has had one does without.
INLINE int send_copy(struct __sk_buff *skb, struct packet *p, const struct branch *b)
{
	struct cell *c = line(b->cell);
	if (!c)
		return DROP;
	if (p->total > b->max_packet) {
		count(&c->too_big, 1);
		return DROP;
	}
	__u64 number = __sync_fetch_and_add(&c->packets, 1);
	if (!address(skb, p, b)) {
		if (!b->next && number % SAMPLE && !c->send_failed)
			return bpf_redirect(b->ifindex, 0);
		// 2 is NET_XMIT_CN: sent, but the queue is long.
		long result = bpf_clone_redirect(skb, b->ifindex, 0);
		if (result == 0 || result == 2)
			return DROP;
	}
	count(&c->send_failed, 1);
	return DROP;
}

SEC("tcx/ingress")
int forward(struct __sk_buff *skb)
{
	struct packet p = {};
	__u32 kind = skb->pkt_type;
	// A tagged frame belongs to a VLAN's interface, where it will pass again.
	if (skb->protocol != bpf_htons(ETH_P_IP) || (kind != PACKET_HOST && kind != PACKET_MULTICAST) ||
	    skb->vlan_present || skb->len > MAX_FRAME || !parse(skb, &p))
		return LEAVE;

	__u32 hid = bpf_ntohs(p.head[2]);
	const volatile __u64 *index = bpf_map_lookup_elem(&by_hid, &hid);
	const struct rule *r = index ? line(*index) : 0;
	struct cell *c = r ? line(r->cell) : 0;
	if (!c)
		return LEAVE;
	enum sender sender = sender_of(skb, &p, r);
	if (sender == NOT_OURS)
		return LEAVE;
	if (sender == WRONG_SENDER) {
		count(&c->wrong_sender, 1);
		return DROP;
	}
	__u32 payload = p.total - p.header_len;
	if (!conforms(c, r, bpf_ntohs(p.head[0]) >> 5 & 7, payload + r->overhead)) {
		count(&c->over_rate, 1);
		return DROP;
	}
	count(&c->packets, 1);
	count(&c->bytes, payload);

	int verdict = DROP;
	const struct branch *b = line(r->first_branch);
	for (int i = 0; i < MAX_BRANCHES && b; i++, b = line(b->next))
		verdict = send_copy(skb, &p, b);
	return verdict;
}

// set_epoch is run once. The agent's clock may be offset by a time namespace.
SEC("tc")
int set_epoch(struct __sk_buff *skb)
{
	epoch = bpf_ktime_get_ns();
	return 0;
}

char _license[] SEC("license") = "MIT";
