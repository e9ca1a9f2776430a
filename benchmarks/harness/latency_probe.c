// The device and the subscriber of own_share.py, on one clock. It is in C so that its own cost
// does not flatter the ratios.
//
//     latency_probe cerebus|counts UDP_PORT ENDPOINT STAMP_OFFSET little|big|seconds BIN_MS
//
// For each line "BINS SPIKES_PER_BIN" on stdin it plays that many bins, and answers with a
// line of nanoseconds from each bin's last datagram to the frame that carries the bin's end at
// STAMP_OFFSET. A bin that gets no frame within 50 ms is -1. For a daemon with keys, set
// PUBLIC_KEY, SECRET_KEY and SERVER_KEY.
//
// ENDPOINT is ZeroMQ's, or else a gateway's as udp:PORT or ws:PORT. Its stamp is a double of seconds.
#include <arpa/inet.h>
#include <endian.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#include <zmq.h>

enum { CHANNELS = 192, PATIENCE_MS = 50, SPIKES_PER_DATAGRAM = 50 };

typedef struct { uint64_t time; uint16_t id, type, words, instrument; } Header;
typedef struct { Header header; char waveform[112]; } Spike;

static int udp, stamp_offset, big_endian, in_seconds, bin_ns, gateway = -1, websocket;
static struct sockaddr_in target;
static void *subscriber;

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

static int64_t send_datagram(const void *data, size_t size) {
    int64_t sent_ns = now_ns();
    sendto(udp, data, size, 0, (struct sockaddr *)&target, sizeof target);
    return sent_ns;
}

// Protocol 4.2 in nanoseconds. The last datagram has the heartbeat that closes the bin.
static int64_t send_cerebus(int64_t end_ns, int spikes) {
    static struct { Header heartbeat; Spike spikes[SPIKES_PER_DATAGRAM]; } datagram;
    for (;;) {
        int count = spikes < SPIKES_PER_DATAGRAM ? spikes : SPIKES_PER_DATAGRAM;
        for (int i = 0; i < count; i++)
            datagram.spikes[i].header =
                (Header){end_ns - 1 - rand() % bin_ns, 1 + rand() % CHANNELS, 0, 28, 0};
        datagram.heartbeat = (Header){end_ns, 0x8000, 0, 0, 0};
        if (!(spikes -= count))
            return send_datagram(&datagram, sizeof(Header) + count * sizeof(Spike));
        send_datagram(datagram.spikes, count * sizeof(Spike));
    }
}

static int64_t send_counts(int64_t end_ns, int spikes) {
    struct { uint8_t counts[CHANNELS]; int64_t stamp; } datagram = {{0}, end_ns};
    while (spikes--) datagram.counts[rand() % CHANNELS]++;
    return send_datagram(&datagram, sizeof datagram);
}

static void join_gateway(int port) {
    struct sockaddr_in address = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
    char text[512];
    gateway = socket(AF_INET, websocket ? SOCK_STREAM : SOCK_DGRAM, 0);
    if (connect(gateway, (struct sockaddr *)&address, sizeof address)) exit(1);
    if (websocket) {
        dprintf(gateway, "GET / HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\n"
                         "Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
                         "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n");
        for (int line_ends = 0; line_ends < 4 && recv(gateway, text, 1, 0) == 1;)
            line_ends = strchr("\r\n", *text) ? line_ends + 1 : 0;
    } else {
        double greeting[2] = {0};
        send(gateway, "{}", 2, 0);
        recv(gateway, greeting, sizeof greeting, 0);
        send(gateway, text, sprintf(text, "{\"ticket\": %.0f}", greeting[1]), 0);
    }
    struct timeval patience = {0, PATIENCE_MS * 1000};
    setsockopt(gateway, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
}

static int receive(char *frame, size_t size) {
    if (gateway < 0) return zmq_recv(subscriber, frame, size, 0);
    if (!websocket) return recv(gateway, frame, size, 0);
    uint16_t header[2];  // the second is the length
    if (recv(gateway, header, sizeof header, MSG_WAITALL) != sizeof header) return -1;
    if (ntohs(header[1]) > size) exit(1);
    return recv(gateway, frame, ntohs(header[1]), MSG_WAITALL);
}

static int carries(const char *frame, int64_t end_ns) {
    union { uint64_t ns; double seconds; } stamp;
    memcpy(&stamp, frame + stamp_offset, 8);
    if (in_seconds) return fabs(stamp.seconds * 1e9 - end_ns) < 1000;
    return (int64_t)(big_endian ? be64toh(stamp.ns) : stamp.ns) == end_ns;
}

static int64_t await_frame(int64_t end_ns, int64_t sent_ns) {
    char frame[512];
    while (now_ns() - sent_ns < PATIENCE_MS * 1000000LL) {
        if (receive(frame, sizeof frame) < stamp_offset + 8) continue;
        int64_t received_ns = now_ns();
        if (carries(frame, end_ns)) return received_ns - sent_ns;
    }
    return -1;
}

int main(int argc, char **argv) {
    if (argc != 7) return 2;
    int cerebus = !strcmp(argv[1], "cerebus"), patience_ms = PATIENCE_MS, bins, spikes;
    target = (struct sockaddr_in){AF_INET, htons(atoi(argv[2])), {htonl(INADDR_LOOPBACK)}};
    udp = socket(AF_INET, SOCK_DGRAM, 0);
    stamp_offset = atoi(argv[4]);
    big_endian = !strcmp(argv[5], "big");
    in_seconds = !strcmp(argv[5], "seconds");
    bin_ns = atoi(argv[6]) * 1000000;
    subscriber = zmq_socket(zmq_ctx_new(), ZMQ_SUB);
    zmq_setsockopt(subscriber, ZMQ_SUBSCRIBE, "", 0);
    zmq_setsockopt(subscriber, ZMQ_RCVTIMEO, &patience_ms, sizeof patience_ms);
    if (getenv("SERVER_KEY")) {
        zmq_setsockopt(subscriber, ZMQ_CURVE_PUBLICKEY, getenv("PUBLIC_KEY"), 41);
        zmq_setsockopt(subscriber, ZMQ_CURVE_SECRETKEY, getenv("SECRET_KEY"), 41);
        zmq_setsockopt(subscriber, ZMQ_CURVE_SERVERKEY, getenv("SERVER_KEY"), 41);
    }
    websocket = !strncmp(argv[3], "ws:", 3);
    if (websocket || !strncmp(argv[3], "udp:", 4)) join_gateway(atoi(strchr(argv[3], ':') + 1));
    else zmq_connect(subscriber, argv[3]);
    while (scanf("%d %d", &bins, &spikes) == 2) {
        int64_t *latencies = calloc(bins, sizeof *latencies), end_ns = 0;
        // A flood keeps the device's pace whatever comes back, and is not timed.
        int flood = spikes > SPIKES_PER_DATAGRAM;
        for (int bin = 0; bin < bins; bin++) {
            end_ns = (flood && bin ? end_ns : now_ns() / bin_ns * bin_ns) + bin_ns;
            struct timespec edge = {end_ns / 1000000000, end_ns % 1000000000};
            clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &edge, NULL);
            int64_t sent_ns = (cerebus ? send_cerebus : send_counts)(end_ns, spikes);
            latencies[bin] = flood ? 0 : await_frame(end_ns, sent_ns);
        }
        for (int bin = 0; bin < bins; bin++) printf("%ld ", (long)latencies[bin]);
        puts("");
        fflush(stdout);
        free(latencies);
    }
    return 0;
}
