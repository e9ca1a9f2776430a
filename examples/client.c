/* The least a task needs, with no msgpack library: the offsets are in docs/reference/protocol.md.
 *
 *   cc client.c -lzmq -o client && ./client [COMMANDS [CONTROL BEHAVIOR]]
 *
 * It prints each command's seq, position, velocity and count of clicks. Given COMMANDS alone it
 * only listens, as to `spikeloop replay --publish`. If the daemon has keys, set SPIKELOOP_KEY to
 * a client's .key_secret file.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { AT_VERSION = 4, AT_SEQ = 19, AT_POS = 99, AT_VEL = 131, FLOAT_STRIDE = 9, FRAME_BYTES = 173 };
enum { AT_DIMS = 92, AT_CLICKS = 186, CLICK_FRAME_BYTES = 211 }; /* with a click */
enum { AT_ALL_DIMS = 217, AT_ALL_POS = 226, AT_ALL_VEL = 377, WIDE_FRAME_BYTES = 520, MOST_DIMS = 16 };
enum { FRAMES = 60, QUIET_MS = 100, CONNECT_MS = 5000 };

static uint64_t read_u64(const uint8_t *at) {
    uint64_t value = 0;
    for (int i = 0; i < 8; i++) value = value << 8 | at[i];
    return value;
}

static double read_double(const uint8_t *at) {
    uint64_t bits = read_u64(at);
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static uint8_t *write_number(uint8_t *at, uint8_t tag, const void *number) {
    uint64_t bits;
    memcpy(&bits, number, sizeof bits);
    *at++ = tag;
    for (int i = 7; i >= 0; i--) *at++ = (uint8_t)(bits >> 8 * i);
    return at;
}

static uint8_t *write_text(uint8_t *at, const char *text) { /* of up to 31 bytes */
    size_t length = strlen(text);
    *at++ = (uint8_t)(0xA0 | length);
    memcpy(at, text, length);
    return at + length;
}

static void send_cursor(void *behavior, const double *pos, int dims) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    int64_t sent_ns = now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
    uint8_t message[256], *at = message;
    *at++ = 0x83; /* a map of three */
    at = write_text(write_text(at, "sender"), "c");
    at = write_number(write_text(at, "sent_ns"), 0xD3, &sent_ns);
    at = write_text(at, "cursor");
    *at++ = 0xDC; /* an array, and its length in two bytes */
    *at++ = 0;
    *at++ = (uint8_t)dims;
    for (int d = 0; d < dims; d++) at = write_number(at, 0xCB, &pos[d]);
    zmq_send(behavior, message, (size_t)(at - message), ZMQ_DONTWAIT);
}

static int start_decoding(void *control) {
    uint8_t request[16] = {0x81}, reply[512];
    uint8_t *end = write_text(write_text(request + 1, "op"), "start");
    zmq_send(control, request, (size_t)(end - request), 0);
    /* A reply is a map whose first key is "ok"; 0xC3 is true. */
    return zmq_recv(control, reply, sizeof reply, 0) > 4 && reply[4] == 0xC3;
}

static void set_option(void *socket, int option, int value) {
    zmq_setsockopt(socket, option, &value, sizeof value);
}

/* Whether the file held a client's three keys. Call it before connecting. */
static int use_key(void *socket, const char *path) {
    FILE *file = fopen(path, "r");
    if (!file) return 0;
    char line[128], kind[8], key[41];
    int found = 0;
    while (fgets(line, sizeof line, file)) {
        if (sscanf(line, " %7[a-z]-key = \"%40[^\"]", kind, key) != 2) continue;
        int option = !strcmp(kind, "public")   ? ZMQ_CURVE_PUBLICKEY
                     : !strcmp(kind, "secret") ? ZMQ_CURVE_SECRETKEY
                                               : ZMQ_CURVE_SERVERKEY;
        if (zmq_setsockopt(socket, option, key, sizeof key) == 0) found++;
    }
    fclose(file);
    return found == 3;
}

int main(int argc, char **argv) {
    void *context = zmq_ctx_new();
    void *commands = zmq_socket(context, ZMQ_SUB);
    void *control = zmq_socket(context, ZMQ_REQ);
    void *behavior = zmq_socket(context, ZMQ_PUSH);
    set_option(commands, ZMQ_CONFLATE, 1); /* keep only the newest */
    set_option(commands, ZMQ_RCVTIMEO, CONNECT_MS);
    set_option(control, ZMQ_RCVTIMEO, CONNECT_MS);
    set_option(control, ZMQ_SNDTIMEO, CONNECT_MS);
    set_option(control, ZMQ_LINGER, 0);
    set_option(behavior, ZMQ_LINGER, 200);
    zmq_setsockopt(commands, ZMQ_SUBSCRIBE, "", 0);
    const char *key = getenv("SPIKELOOP_KEY");
    if (key && *key && !(use_key(commands, key) && use_key(control, key) && use_key(behavior, key))) {
        fprintf(stderr, "%s is not a client's .key_secret; make one with `spikeloop keys`\n", key);
        return 1;
    }
    zmq_connect(commands, argc > 1 ? argv[1] : "tcp://127.0.0.1:5560");
    zmq_connect(control, argc > 2 ? argv[2] : "tcp://127.0.0.1:5561");
    zmq_connect(behavior, argc > 3 ? argv[3] : "tcp://127.0.0.1:5562");
    int listens = argc == 2;
    if (!listens && !start_decoding(control)) {
        fputs("the daemon did not start decoding; is it running, with a model? Does it admit this\n"
              "user (the group spikeloop), or want a key (SPIKELOOP_KEY)?\n", stderr);
        return 1;
    }

    double pos[MOST_DIMS] = {0};
    uint64_t seq = 0, clicks = 0;
    int dims = 2;
    for (int i = 0; i < FRAMES; i++) {
        uint8_t frame[1024];
        double vel[MOST_DIMS] = {0}; /* and so it stays if the daemon has gone quiet */
        int size = zmq_recv(commands, frame, sizeof frame, 0);
        if (size >= FRAME_BYTES && frame[AT_VERSION] == 1) {
            int wide = size >= WIDE_FRAME_BYTES;
            seq = read_u64(frame + AT_SEQ);
            clicks = size >= CLICK_FRAME_BYTES ? read_u64(frame + AT_CLICKS) : 0;
            dims = frame[wide ? AT_ALL_DIMS : AT_DIMS];
            if (dims > MOST_DIMS) dims = MOST_DIMS;
            for (int d = 0; d < dims; d++) {
                pos[d] = read_double(frame + (wide ? AT_ALL_POS : AT_POS) + d * FLOAT_STRIDE);
                vel[d] = read_double(frame + (wide ? AT_ALL_VEL : AT_VEL) + d * FLOAT_STRIDE);
            }
        }
        set_option(commands, ZMQ_RCVTIMEO, QUIET_MS);
        printf("%llu", (unsigned long long)seq);
        for (int d = 0; d < 2 * dims; d++) printf(" %.17g", d < dims ? pos[d] : vel[d - dims]);
        printf(" %llu\n", (unsigned long long)clicks);
        if (!listens) send_cursor(behavior, pos, dims);
    }
    zmq_close(commands);
    zmq_close(control);
    zmq_close(behavior);
    return zmq_ctx_term(context);
}
