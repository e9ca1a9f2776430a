// The devices and the subscriber of raw_live.py, on one clock.
//
//     raw_probe SAMPLES_FILE DEVICES UDP_PORT ENDPOINT STAMP_OFFSET little|big BIN_MS
//
// The file holds a second of int16 samples of 256 channels. Each device sends them round and round,
// as a datagram of 30 packets at the end of each millisecond, to a port 2 above the last one's.
// For each line "BINS" on stdin it plays that many bins, and answers with a line of nanoseconds from
// just before each bin's last datagram is sent to the frame for that bin, or -1. A big-endian frame
// carries the bin's end; a little-endian one, the relay's, the first stamp of the datagram.
#include <arpa/inet.h>
#include <endian.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { CHANNELS = 256, PER_MS = 30, MS = 1000000, RAW_GROUP = 6, PATIENCE_NS = 700000 };

typedef struct { uint64_t time; uint16_t id, type, words, instrument; int16_t values[CHANNELS]; } Packet;

static Packet packets[1000][PER_MS];

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

// Notes the time of every frame that has come. Waits, by polling, for the one that is `wanted`.
static void receive(void *subscriber, int offset, int big_endian, int64_t start_ns, int64_t bin_ns,
                    int64_t *received_ns, long bins, long wanted, int64_t until_ns) {
    for (char frame[512];;) {
        if (zmq_recv(subscriber, frame, sizeof frame, ZMQ_DONTWAIT) < offset + 8) {
            if (wanted < 0 || received_ns[wanted] || now_ns() > until_ns) return;
            zmq_poll(&(zmq_pollitem_t){subscriber, 0, ZMQ_POLLIN, 0}, 1, 1);
            continue;
        }
        uint64_t stamp;
        memcpy(&stamp, frame + offset, 8);
        int64_t since_ns = (big_endian ? be64toh(stamp) : stamp + MS) - start_ns;
        long bin = since_ns / bin_ns - 1;
        if (since_ns % bin_ns == 0 && bin >= 0 && bin < bins) received_ns[bin] = now_ns();
    }
}

int main(int argc, char **argv) {
    if (argc != 8) return 2;
    FILE *file = fopen(argv[1], "rb");
    for (Packet *packet = packets[0]; packet < packets[0] + 1000 * PER_MS; packet++) {
        *packet = (Packet){.type = RAW_GROUP, .words = CHANNELS / 2};
        if (!file || !fread(packet->values, sizeof packet->values, 1, file)) return 1;
    }
    int devices = atoi(argv[2]), offset = atoi(argv[5]), big_endian = !strcmp(argv[6], "big");
    int udp = socket(AF_INET, SOCK_DGRAM, 0), bin_ms = atoi(argv[7]);
    int64_t bin_ns = (int64_t)bin_ms * MS;
    void *subscriber = zmq_socket(zmq_ctx_new(), ZMQ_SUB);
    zmq_setsockopt(subscriber, ZMQ_SUBSCRIBE, "", 0);
    zmq_connect(subscriber, argv[4]);
    for (long bins; scanf("%ld%*[^\n]", &bins) == 1;) {
        int64_t *sent_ns = calloc(bins, 8), *received_ns = calloc(bins, 8);
        int64_t start_ns = (now_ns() / bin_ns + 1) * bin_ns;
        for (long ms = 0; ms < bins * bin_ms; ms++) {
            Packet *frame = packets[ms % 1000];
            int64_t end_ns = start_ns + (ms + 1) * MS;
            for (int i = 0; i < PER_MS; i++) frame[i].time = end_ns - MS + i * MS / PER_MS;
            struct timespec due = {end_ns / 1000000000, end_ns % 1000000000};
            clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &due, NULL);
            receive(subscriber, offset, big_endian, start_ns, bin_ns, received_ns, bins, -1, 0);
            for (int device = 0; device < devices; device++) {
                struct sockaddr_in to = {AF_INET, htons(atoi(argv[3]) + 2 * device), {htonl(INADDR_LOOPBACK)}};
                sent_ns[ms / bin_ms] = now_ns();
                sendto(udp, frame, sizeof packets[0], 0, (struct sockaddr *)&to, sizeof to);
            }
            if ((ms + 1) % bin_ms == 0)
                receive(subscriber, offset, big_endian, start_ns, bin_ns, received_ns, bins, ms / bin_ms,
                        end_ns + PATIENCE_NS);
        }
        for (long bin = 0; bin < bins; bin++)
            printf("%ld ", received_ns[bin] > sent_ns[bin] ? (long)(received_ns[bin] - sent_ns[bin]) : -1L);
        puts("");
        fflush(stdout);
        free(sent_ns), free(received_ns);
    }
    return 0;
}
