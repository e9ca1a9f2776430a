% The least a task needs, with no msgpack library: the offsets are in docs/protocol.md.
%
%   octave client.m [COMMANDS CONTROL BEHAVIOR]
%
% It uses Octave's zeromq package. In MATLAB, replace the zmq_ calls with those of your binding.

pkg load zeromq
endpoints = {'tcp://127.0.0.1:5560', 'tcp://127.0.0.1:5561', 'tcp://127.0.0.1:5562'};
given = argv();
endpoints(1:numel(given)) = given;

AT_SEQ = 19; AT_POS = 99; AT_VEL = 131; FLOAT_STRIDE = 9;
FRAMES = 60; QUIET_MS = 100; CONNECT_MS = 5000;
read = @(frame, offset, type) typecast(frame(offset + 8:-1:offset + 1), type);  % big-endian
number = @(tag, value) [uint8(tag), fliplr(typecast(value, 'uint8'))];
text = @(word) [uint8(160 + numel(word)), uint8(word)];  % of up to 31 bytes

commands = zmq_socket(ZMQ_SUB);
control = zmq_socket(ZMQ_REQ);
behavior = zmq_socket(ZMQ_PUSH);
zmq_setsockopt(commands, ZMQ_SUBSCRIBE, '');
zmq_connect(commands, endpoints{1});
zmq_connect(control, endpoints{2});
zmq_connect(behavior, endpoints{3});

zmq_send(control, [uint8(129), text('op'), text('start')]);  % 129 begins a map of one
if ~zmq_poll(control, CONNECT_MS) || ~zmq_poll(commands, CONNECT_MS)
  error('the daemon does not answer');
end
reply = zmq_recv(control, 512, 0);
if reply(5) ~= 195  % a reply's first key is "ok", and 195 is true
  error('the daemon did not start decoding; does it have a model?');
end

seq = 0; pos = [0, 0]; started = tic;
for i = 1:FRAMES
  vel = [0, 0];  % and so it stays if the daemon has gone quiet
  wait_ms = QUIET_MS;
  while zmq_poll(commands, wait_ms)  % this package has no CONFLATE, so drain to the newest
    frame = zmq_recv(commands, 256, 0);
    seq = read(frame, AT_SEQ, 'uint64');
    for d = 1:2
      pos(d) = read(frame, AT_POS + (d - 1) * FLOAT_STRIDE, 'double');
      vel(d) = read(frame, AT_VEL + (d - 1) * FLOAT_STRIDE, 'double');
    end
    wait_ms = 0;
  end
  fprintf('%d %.17g %.17g %.17g %.17g\n', seq, pos, vel);
  zmq_send(behavior, [uint8(131), text('sender'), text('octave'), ...
                      text('sent_ns'), number(211, int64(toc(started) * 1e9)), ...
                      text('cursor'), uint8(146), number(203, pos(1)), number(203, pos(2))]);
end
zmq_close(commands); zmq_close(control); zmq_close(behavior);
