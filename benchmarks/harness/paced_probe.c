// The device and the subscriber of delay.py, on one clock.
//
//     paced_probe cerebus|counts UDP_PORT ENDPOINT STAMP_OFFSET little|big BIN_MS
//
// The device wakes about every 250 µs, and sends each Poisson spike once 1.3 ms have passed since its
// stamp, a heartbeat every 10 ms and, if asked, a continuous group. As `counts` it instead sends a
// bin's counts at the first wake at which all its spikes are due: the earliest that anyone could.
// For each line "MILLISECONDS SPIKES_PER_S CONTINUOUS_HZ" on stdin it plays for that long, and
// answers with a line of nanoseconds from each bin's end to the frame that carries that end.
#include <arpa/inet.h>
#include <endian.h>
#include <math.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { CHANNELS = 192, TICK_NS = 249000, WAVEFORM_NS = 1300000, BEAT_NS = 10000000 };

typedef struct { uint64_t time; uint16_t id, type, words, instrument; } Header;

static int udp, cerebus, bin_ns, spikes_per_s, continuous_hz;
static int64_t until_ns;
static struct sockaddr_in target;

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

static size_t add(char *datagram, size_t size, Header header) {
    memcpy(datagram + size, &header, sizeof header);
    return size + sizeof header + 4 * header.words;
}

static void *play(void *unused) {
    static char datagram[60000];
    struct { uint8_t counts[CHANNELS]; int64_t end_ns; } bin = {{0}, 0};
    int64_t tick = now_ns(), spike = tick, beat = tick, sample = tick;
    bin.end_ns = (tick / bin_ns + 1) * bin_ns;
    while (tick < until_ns) {
        tick += TICK_NS;
        struct timespec due = {tick / 1000000000, tick % 1000000000};
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &due, NULL);
        size_t size = 0;
        while (spikes_per_s && spike + WAVEFORM_NS <= tick && size < 50000) {
            int channel = rand() % CHANNELS;
            size = add(datagram, size, (Header){spike, 1 + channel, 0, 28, 0});
            bin.counts[channel]++;
            spike += (int64_t)(-log(1 - drand48()) / spikes_per_s * 1e9);
        }
        for (; continuous_hz && sample <= tick; sample += 1000000000 / continuous_hz)
            size = add(datagram, size, (Header){sample, 0, 3, 1, 0});
        for (; beat <= tick; beat += BEAT_NS) size = add(datagram, size, (Header){beat, 0x8000, 0, 0, 0});
        if (cerebus && size) sendto(udp, datagram, size, 0, (struct sockaddr *)&target, sizeof target);
        if (!cerebus && bin.end_ns + WAVEFORM_NS <= tick) {
            sendto(udp, &bin, sizeof bin, 0, (struct sockaddr *)&target, sizeof target);
            memset(bin.counts, 0, CHANNELS);
            bin.end_ns += bin_ns;
        }
    }
    return unused;
}

int main(int argc, char **argv) {
    if (argc != 7) return 2;
    int stamp_offset = atoi(argv[4]), big_endian = !strcmp(argv[5], "big"), patience_ms = 20, ms;
    cerebus = !strcmp(argv[1], "cerebus");
    bin_ns = atoi(argv[6]) * 1000000;
    target = (struct sockaddr_in){AF_INET, htons(atoi(argv[2])), {htonl(INADDR_LOOPBACK)}};
    udp = socket(AF_INET, SOCK_DGRAM, 0);
    void *subscriber = zmq_socket(zmq_ctx_new(), ZMQ_SUB);
    zmq_setsockopt(subscriber, ZMQ_SUBSCRIBE, "", 0);
    zmq_setsockopt(subscriber, ZMQ_RCVTIMEO, &patience_ms, sizeof patience_ms);
    zmq_connect(subscriber, argv[3]);
    while (scanf("%d %d %d", &ms, &spikes_per_s, &continuous_hz) == 3) {
        int64_t from_ns = now_ns();
        until_ns = from_ns + ms * 1000000LL;
        pthread_t device;
        pthread_create(&device, NULL, play, NULL);
        for (char frame[512]; now_ns() < until_ns;) {
            if (zmq_recv(subscriber, frame, sizeof frame, 0) < stamp_offset + 8) continue;
            int64_t received_ns = now_ns();
            uint64_t stamp;
            memcpy(&stamp, frame + stamp_offset, 8);
            int64_t end_ns = big_endian ? be64toh(stamp) : stamp;
            if (end_ns > from_ns) printf("%ld ", (long)(received_ns - end_ns));
        }
        pthread_join(device, NULL);
        puts("");
        fflush(stdout);
    }
    return 0;
}
