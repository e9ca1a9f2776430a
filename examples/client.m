% The least a task needs, with no msgpack library: the offsets are in docs/reference/protocol.md.
%
%   octave client.m [COMMANDS [CONTROL BEHAVIOR]]
%
% It prints each command's seq, position, velocity and count of clicks. Given COMMANDS alone it
% only listens, as to `spikeloop replay --publish`. If the daemon has keys, set SPIKELOOP_KEY to
% a client's .key_secret file.
%
% It uses Octave's zeromq package. In MATLAB, replace the zmq_ calls with those of your binding.

pkg load zeromq
endpoints = {'tcp://127.0.0.1:5560', 'tcp://127.0.0.1:5561', 'tcp://127.0.0.1:5562'};
given = argv();
endpoints(1:numel(given)) = given;
listens = numel(given) == 1;

AT_SEQ = 19; AT_POS = 99; AT_VEL = 131; FLOAT_STRIDE = 9;
AT_DIMS = 92; AT_CLICKS = 186; CLICK_FRAME_BYTES = 211;
AT_ALL_DIMS = 217; AT_ALL_POS = 226; AT_ALL_VEL = 377; WIDE_FRAME_BYTES = 520;
FRAMES = 60; QUIET_MS = 100; CONNECT_MS = 5000;
ADMISSION = 'does it admit this user (the group spikeloop), or want a key (SPIKELOOP_KEY)?';
read = @(frame, offset, type) typecast(frame(offset + 8:-1:offset + 1), type);  % big-endian
number = @(tag, value) [uint8(tag), fliplr(typecast(value, 'uint8'))];
text = @(word) [uint8(160 + numel(word)), uint8(word)];  % of up to 31 bytes

commands = zmq_socket(ZMQ_SUB);
control = zmq_socket(ZMQ_REQ);
behavior = zmq_socket(ZMQ_PUSH);
zmq_setsockopt(commands, ZMQ_SUBSCRIBE, '');
if ~isempty(getenv('SPIKELOOP_KEY'))
  keys = fileread(getenv('SPIKELOOP_KEY'));
  key = @(kind) regexp(keys, [kind, '-key = "(.{40})"'], 'tokens', 'once'){1};
  for socket = {commands, control, behavior}
    zmq_setsockopt(socket{1}, ZMQ_CURVE_SERVERKEY, key('server'));
    zmq_setsockopt(socket{1}, ZMQ_CURVE_PUBLICKEY, key('public'));
    zmq_setsockopt(socket{1}, ZMQ_CURVE_SECRETKEY, key('secret'));
  end
end
zmq_connect(commands, endpoints{1});
zmq_connect(control, endpoints{2});
zmq_connect(behavior, endpoints{3});

if ~listens
  zmq_send(control, [uint8(129), text('op'), text('start')]);  % 129 begins a map of one
  if ~zmq_poll(control, CONNECT_MS)
    error('the daemon does not answer; %s', ADMISSION);
  end
  reply = zmq_recv(control, 512, 0);
  if reply(5) ~= 195  % a reply's first key is "ok", and 195 is true
    error('the daemon did not start decoding; does it have a model?');
  end
end
if ~zmq_poll(commands, CONNECT_MS)
  error('no commands arrive; %s', ADMISSION);
end

seq = 0; clicks = 0; pos = [0, 0]; started = tic;
for i = 1:FRAMES
  vel = 0 * pos;  % and so it stays if the daemon has gone quiet
  frame = []; wait_ms = QUIET_MS;
  while zmq_poll(commands, wait_ms)  % this package has no CONFLATE, so drain to the newest
    frame = zmq_recv(commands, 1024, 0);
    wait_ms = 0;
  end
  if ~isempty(frame)
    at = [AT_DIMS, AT_POS, AT_VEL];
    if numel(frame) >= WIDE_FRAME_BYTES
      at = [AT_ALL_DIMS, AT_ALL_POS, AT_ALL_VEL];
    end
    strides = (0:double(frame(at(1) + 1)) - 1) * FLOAT_STRIDE;
    pos = arrayfun(@(offset) read(frame, offset, 'double'), at(2) + strides);
    vel = arrayfun(@(offset) read(frame, offset, 'double'), at(3) + strides);
    seq = read(frame, AT_SEQ, 'uint64');
    if numel(frame) >= CLICK_FRAME_BYTES
      clicks = read(frame, AT_CLICKS, 'uint64');
    end
  end
  fprintf('%d%s %d\n', seq, sprintf(' %.17g', [pos, vel]), clicks);
  if ~listens
    cursor = cell2mat(arrayfun(@(x) number(203, x), pos, 'UniformOutput', false));
    zmq_send(behavior, [uint8(131), text('sender'), text('octave'), ...
                        text('sent_ns'), number(211, int64(toc(started) * 1e9)), ...
                        text('cursor'), uint8([220, 0, numel(pos)]), cursor]);  % 220: an array
  end
end
zmq_close(commands); zmq_close(control); zmq_close(behavior);
