// Why input is refused, what was tolerated in a record, and why a station is offline.

export const REASONS = {
  "unknown-station": {
    title: ["Station not registered", "站点未登记"],
    remedy: [
      "Admit it under pending stations, or correct the id on the logger.",
      "在“待接入站点”中准许接入，或更正现场设备的 MN 号或地址。",
    ],
  },
  "wrong-password": {
    title: ["Wrong password", "密码错误"],
    remedy: [
      "Make the password on the logger and the one in the station's settings the same.",
      "核对现场设备的访问密码与站点设置中的密码是否一致。",
    ],
  },
  "wrong-protocol": {
    title: ["Not this station's protocol", "协议与站点设置不符"],
    remedy: [
      "If it is the same station, choose this protocol in its settings. If it is another, give that one its own id.",
      "如果是同一站点，请在站点设置中选择该协议；如果是另一台设备，请为其另设编码。",
    ],
  },
  "bad-crc": {
    title: ["Checksum does not match", "CRC 校验失败"],
    remedy: [
      "Now and then, it is line noise: check the wiring and baud rate. On every frame, the sender computes it wrongly.",
      "偶发多为线路干扰，请检查接线和波特率；每帧都错则是设备的校验算法有误。",
    ],
  },
  "bad-length": {
    title: ["Wrong length", "报文长度不符"],
    remedy: [
      "Check that the DTU does not cut frames short, and that the sender counts bytes.",
      "检查 DTU 是否截断报文，以及设备是否按字节计算长度。",
    ],
  },
  junk: {
    title: ["Not a frame", "无法识别的数据"],
    remedy: [
      "Check the port, the protocol and the baud rate.",
      "检查端口、协议和波特率是否对应。",
    ],
  },
  "bad-header": {
    title: ["Bad header", "报文头有误"],
    remedy: ["Check QN, CN, PW and MN in the logger's settings.", "检查数采仪配置中的 QN、CN、PW 和 MN。"],
  },
  "no-mn": {
    title: ["No MN", "缺少 MN 号"],
    remedy: [
      "Set an MN on the logger, or give it a listener of its own that names the station.",
      "请在数采仪上设置 MN 号，或为它单独配置监听端口并指定 station。",
    ],
  },
  "stale-qn": {
    title: ["Request number too far from now", "请求编号（QN）超出时限"],
    remedy: ["Set the station's clock, or widen its qn_window.", "校准站点时钟，或放宽该站点的 qn_window。"],
  },
  "no-key": {
    title: ["No key for an encrypted frame", "缺少解密密钥"],
    remedy: [
      "Give the station its SM4 key, or its key seed and password, in its settings.",
      "在站点设置中填写 SM4 密钥，或密钥种子和密码。",
    ],
  },
  "wrong-key": {
    title: ["Does not decrypt", "解密失败"],
    remedy: [
      "Check the SM4 key, or the key seed and password, against the logger's.",
      "核对 SM4 密钥（或密钥种子和密码）与数采仪是否一致。",
    ],
  },
  "not-encrypted": {
    title: ["Not encrypted", "报文未加密"],
    remedy: [
      "Turn on encryption on the logger, or clear the station's key.",
      "在数采仪上开启加密，或清除该站点的密钥。",
    ],
  },
  "unknown-em": {
    title: ["Unknown cipher", "不支持的加密方式"],
    remedy: ["Set the logger to SM4.", "请将数采仪的加密方式设为 SM4。"],
  },
  "bad-base64": {
    title: ["Bad Base64", "Base64 编码有误"],
    remedy: [
      "The encrypted data or file is damaged. Show the frame to the logger's maker.",
      "密文或文件内容已损坏，请将报文提供给设备厂家排查。",
    ],
  },
  "bad-part": {
    title: ["Bad part number", "分包编号有误"],
    remedy: [
      "PNO must run from 1 to PNUM. Show the frame to the logger's maker.",
      "包号 PNO 应在 1 至 PNUM 之间，请联系设备厂家排查。",
    ],
  },
  "bad-split": {
    title: ["Bad split frame", "拆分帧有误"],
    remedy: [
      "DIVS must count down to 1 with no piece missing. Check the link and the sender.",
      "拆分帧计数 DIVS 应连续递减至 1，请检查链路和发送方。",
    ],
  },
  "too-large": {
    title: ["Too large", "报文过大"],
    remedy: ["Have the sender use smaller messages or files.", "请让发送方减小单条消息或文件。"],
  },
  "split-given-up": {
    title: ["Split message given up", "分包消息已放弃"],
    remedy: ["Its parts could not be joined. The log has the cause.", "各分包无法合并，原因见日志。"],
  },
  "split-too-large": {
    title: ["Split message too large", "分包消息过大"],
    remedy: [
      "Have the station send smaller files, or ask for a shorter range.",
      "请让站点发送较小的文件，或缩短提取的时间范围。",
    ],
  },
  "wrong-direction": {
    title: ["Wrong direction", "传输方向错误"],
    remedy: [
      "Turn off the modem's echo, and check the direction bit that the sender sets.",
      "关闭通信模块的回显，并检查发送方设置的方向位。",
    ],
  },
  "confirmation-loop": {
    title: ["It answers each confirmation", "终端把确认帧当作查询"],
    remedy: [
      "The frame is kept, but not confirmed, which ends the loop. Ask the maker for firmware that tells EOT from ENQ.",
      "该报文已保存，但不再确认，以结束循环。请联系厂家升级固件，使其区分 EOT 与 ENQ。",
    ],
  },
  "too-many-stations": {
    title: ["Too many stations", "站点数量超限"],
    remedy: ["Register this station, or raise gateway.max_stations.", "登记该站点，或调大 gateway.max_stations。"],
  },
  "too-many-connections": {
    title: ["Too many connections", "连接数超限"],
    remedy: [
      "Raise the listener's max_connections, and the limit on open files.",
      "调大监听端口的 max_connections 和系统的文件句柄上限。",
    ],
  },
  unread: {
    title: ["Input left unread", "有数据未能读取"],
    remedy: [
      "Check that the store has room and keeps up. Nothing unread was acknowledged; fetch the gap from the station.",
      "请检查存储空间是否充足、写入是否及时。未读取的数据均未应答，可向站点补采。",
    ],
  },
  unsent: {
    title: ["Datagram not sent", "UDP 报文未能发出"],
    remedy: ["Check this machine's route and firewall towards the station.", "请检查本机到站点的路由和防火墙。"],
  },
  "bad-tls": {
    title: ["TLS handshake failed", "TLS 握手失败"],
    remedy: [
      "Check that the station uses TLS on this port, and that each side trusts the other's certificate.",
      "确认站点在该端口启用了 TLS，且双方证书互相信任。",
    ],
  },
  "no-proxy-header": {
    title: ["No PROXY header", "缺少 PROXY 协议头"],
    remedy: [
      "Connect through the load balancer, or turn off proxy_protocol.",
      "请经负载均衡器连接，或关闭 proxy_protocol。",
    ],
  },
  "slow-greeting": {
    title: ["Handshake too slow", "握手超时"],
    remedy: [
      "Check the link, and that the sender uses TLS or the PROXY protocol as the port expects.",
      "检查链路，并确认发送方按该端口的要求使用 TLS 或 PROXY 协议。",
    ],
  },
  "unknown-dtu": {
    title: ["Unknown DTU", "DTU 未登记"],
    remedy: [
      "Add a device with a dtu:// address that holds this registration packet.",
      "添加设备，并在其 dtu:// 地址中填写该注册包。",
    ],
  },
  "no-registration": {
    title: ["No registration packet", "未收到注册包"],
    remedy: [
      "Have the DTU send its registration packet on connecting, or give it a listener of its own and set station there.",
      "请设置 DTU 在连接建立后发送注册包；或为它单独配置一个监听端口，并在该端口上设置 station。",
    ],
  },
  "invalid-record": {
    title: ["Invalid record", "数据记录无效"],
    remedy: [
      "Correct the field that the details name, and send the record again.",
      "按详情中指出的字段更正后重新发送。",
    ],
  },
  "invalid-row": {
    title: ["Unreadable row", "数据行无法解析"],
    remedy: [
      "Correct the cell that the details name, or the source's column settings.",
      "更正详情中指出的单元格，或调整数据源的列配置。",
    ],
  },
  "invalid-file": {
    title: ["Unreadable file", "文件无法读取"],
    remedy: ["Check the file's format, headers and permissions.", "检查文件的格式、表头和访问权限。"],
  },
  "unreachable-source": {
    title: ["Source out of reach", "数据源无法访问"],
    remedy: ["Check the folder or the database, and the login.", "检查目录或数据库是否可用，以及账号是否正确。"],
  },
  refused: {
    title: ["Centre refused our frame", "上级平台拒绝了上报的报文"],
    remedy: [
      "The details give its reason. Check the MN, password and dialect that are set for this centre.",
      "详情中有对方给出的原因。请核对该上级平台配置的 MN 号、密码和协议版本（dialect）。",
    ],
  },
  "wrong-mn": {
    title: ["Centre used another MN", "上级平台的 MN 不符"],
    remedy: ["Check the MN that the centre has for this station.", "核对上级平台为该站点登记的 MN 号。"],
  },
  "wrong-st": {
    title: ["Centre used another ST", "上级平台的系统编码（ST）不符"],
    remedy: ["Check the st that is set for this centre.", "核对该上级平台配置的系统编码（st）。"],
  },
  "wrong-flag": {
    title: ["Centre sent an impossible Flag", "上级平台的标志位（Flag）有误"],
    remedy: ["Show the frame to the centre's operator.", "请将该报文提供给上级平台的运维方核查。"],
  },
  "wrong-station": {
    title: ["Centre used another address", "上级平台的地址不符"],
    remedy: ["Check the address that the centre has for this terminal.", "核对上级平台为该终端登记的地址。"],
  },
  "unknown-command": {
    title: ["Unknown command from a centre", "不支持上级平台的命令"],
    remedy: [
      "Check that the centre's dialect is set as that platform speaks it.",
      "确认该上级平台配置的协议版本（dialect）与对方一致。",
    ],
  },
  "bad-request": {
    title: ["Bad request from a centre", "上级平台的请求有误"],
    remedy: ["Show the frame and the details to whoever runs that platform.", "请将报文和详情提供给上级平台的运维方。"],
  },
  "bad-command": {
    title: ["Bad command from a centre", "上级平台的命令有误"],
    remedy: [
      "Check the edition, then show the frame to whoever runs that platform.",
      "先核对规约版本，再将报文提供给上级平台的运维方。",
    ],
  },
  expired: {
    title: ["Centre's command came too late", "上级平台的命令已过期"],
    remedy: ["Check both clocks, and the delay on the link.", "检查双方时钟和链路延迟。"],
  },
};

export const WARNINGS = {
  "bad-part-number": ["Bad part number", "分包编号有误"],
  "bad-st": ["No valid ST", "系统编码（ST）无效"],
  "bad-text": ["Unreadable characters", "含无法识别的字符"],
  "bad-time": ["Bad time stamp; the time of arrival is used", "数据时间无效，已改用接收时间"],
  "edition-mismatch": ["Fits the other edition of SZY206", "符合另一版本的 SZY206 规约"],
  "file-length-mismatch": ["The file is not of the stated length", "文件长度与声明不符"],
  "history-interval": ["The storage interval is not known", "固态存储间隔未知"],
  "history-short": ["Fewer samples than asked for", "数据少于请求的条数"],
  "length-mismatch": ["The length counts characters, or part of the envelope", "长度按字符计算，或包含了包头包尾"],
  "missing-parts": ["Parts are missing", "分包不完整"],
  "modbus-crc": ["Uses the Modbus CRC", "使用了 Modbus CRC"],
  "no-image-header": ["Not a known kind of image", "无法识别图片格式"],
  "no-line-end": ["No line end", "缺少包尾"],
  "other-crc": ["Uses another CRC or byte order", "使用了其他 CRC 算法或字节序"],
  "no-time": ["No time stamp; the time of arrival is used", "缺少数据时间，已改用接收时间"],
  "repeated-key": ["A key repeats", "字段重复"],
  restamped: ["Taken before the time was known, and dated afterwards", "采集时时钟未校准，时间为事后推算"],
  "time-unknown": ["Taken during a boot that never knew the time", "该次开机期间时钟始终未校准，采集时间无法确定"],
  "future-time": ["The time stamp is over a day ahead of the bridge's clock", "数据时间比本机时钟超前一天以上"],
  "stamp-uncertain": ["The period may be off by one", "统计时段可能相差一个周期"],
  "time-ahead": ["Stamped in the future", "数据时间超前"],
  "unit-doubtful": ["A value is impossible in the standard's unit", "数值与标准单位不符，单位存疑"],
  "unknown-afn": ["Unknown AFN", "未知的功能码"],
  "unknown-function": ["Unknown function", "未知的功能码"],
  "future-samples": ["Samples that would lie in the future are set aside", "时间超前的数据未计入"],
  "no-values": ["The report holds no values", "报文中没有数据"],
  "not-a-number": ["A value is not a number", "数据不是有效数值"],
  "unknown-layout": ["Unknown layout", "数据域格式未知"],
};

/** Why a station is offline. The API gives these in English, so each pattern has its Chinese. */
export const OFFLINE = [
  [/^it closed the connection$/, "站点断开了连接"],
  [/^it logged out$/, "站点已退出登录"],
  [/^it was removed$/, "站点已被删除"],
  [/^it moved to another gateway$/, "站点已转至其他网关"],
  [/^it did not take a command$/, "命令无法送达，连接已断开"],
  [/^it sent no frame for (\S+) s$/, "超过 $1 秒未收到报文"],
  [/^the connection broke: /, "连接中断："],
  [/^(the bridge|its bridge process) stopped$/, "网关进程停止，连接已断开"],
  [/^it sends records over MQTT or HTTP,.*$/, "通过 MQTT 或 HTTP 提交数据，不保持连接"],
  [/^it writes its records to files,.*$/, "数据从文件采集，不保持连接"],
  [/^it writes its records to a database,.*$/, "数据从数据库采集，不保持连接"],
  [/^an internal error$/, "网关内部错误"],
  [/no answer from unit (\d+) on (\S+) within (\S+) s/, "$2 上的从站 $1 在 $3 秒内无应答"],
];
