// The API's fixed words, each as [English, Chinese]. Codes, flags and command titles come from its catalogue.

export const ROLES = { read: ["Read only", "只读"], command: ["Operator", "操作员"], admin: ["Admin", "管理员"] };

export const FLAWS = {
  omitted: [
    "Left out: the centre's protocol has no place for it, or its unit must be set",
    "未上报：上级平台的协议无法表示，或需要先设置单位",
  ],
  unconverted: [
    "Sent unchanged, perhaps in another unit: set units on the station and the centre",
    "按原值上报，单位可能不一致：请为站点和上级平台设置 units",
  ],
  left_out: [
    "Missing from the answer to a request: the protocol cannot carry it; see the log",
    "应答中缺少该记录：协议无法表示，详见日志",
  ],
  partial: ["Sent with parts missing, which the centre cannot tell", "缺包记录已上报，上级平台无法察觉"],
};

export const DESTINATIONS = {
  broker: ["MQTT broker", "MQTT 服务器"],
  centre: ["Upstream centre", "上级平台"],
  output: ["Output", "数据输出"],
};

/** Those that are not in the catalogue's list of station protocols. */
export const PROTOCOLS = {
  modbus: ["Modbus", "Modbus"],
  mqtt: ["MQTT or HTTP", "MQTT 或 HTTP"],
  file: ["File", "文件"],
  sql: ["Database", "数据库"],
};

/** HJ 212's ST. */
export const SYSTEMS = {
  21: ["Surface water", "地表水质量"],
  22: ["Ambient air", "空气质量"],
  23: ["Ambient noise", "声环境质量"],
  24: ["Groundwater", "地下水质量"],
  25: ["Soil", "土壤质量"],
  26: ["Seawater", "海水质量"],
  27: ["Volatile organics", "挥发性有机物"],
  31: ["Flue gas", "废气污染源"],
  32: ["Wastewater", "废水污染源"],
  33: ["Groundwater pollution source", "地下水污染源"],
  34: ["Marine pollution source", "海洋污染源"],
  35: ["Soil pollution source", "土壤污染源"],
  36: ["Noise source", "噪声污染源"],
  37: ["Vibration source", "振动污染源"],
  38: ["Radioactive source", "放射性污染源"],
  39: ["Construction dust", "工地扬尘"],
  41: ["Electromagnetic source", "电磁污染源"],
  51: ["Flue-gas process", "烟气排放过程"],
  52: ["Wastewater process", "污水排放过程"],
};

export const STATUSES = {
  queued: ["Queued", "排队中"],
  sent: ["Sent", "已发送"],
  accepted: ["Under way", "执行中"],
  succeeded: ["Succeeded", "成功"],
  failed: ["Failed", "失败"],
  timeout: ["No answer", "应答超时"],
  expired: ["Expired unsent", "过期未发"],
  cancelled: ["Cancelled", "已撤销"],
  unknown: ["Result unknown", "结果未知"],
};

/** In the order of their columns. */
export const SUFFIXES = {
  Rtd: ["Value", "实时值"],
  Min: ["Minimum", "最小值"],
  Avg: ["Mean", "平均值"],
  Max: ["Maximum", "最大值"],
  ZsRtd: ["Corrected", "折算值"],
  ZsMin: ["Corrected minimum", "折算最小值"],
  ZsAvg: ["Corrected mean", "折算平均值"],
  ZsMax: ["Corrected maximum", "折算最大值"],
  Cou: ["Total", "累计值"],
  Data: ["Value", "监测值"],
  DayData: ["By day", "昼间值"],
  NightData: ["By night", "夜间值"],
  Info: ["Information", "信息"],
  RS: ["Running state", "运行状态"],
  RT: ["Running time", "运行时间"],
  Ala: ["Value in the alarm", "报警值"],
  UpValue: ["Upper limit", "上限"],
  LowValue: ["Lower limit", "下限"],
  Check: ["Measured in the check", "核查值"],
  StandardValue: ["Standard", "标样浓度"],
  SampleTime: ["Sampled at", "采样时间"],
  EFlag: ["Vendor's flag", "扩充标记"],
  SN: ["Serial number", "设备唯一标识"],
};

/** Keys of a record's `fields` and `items`. */
export const FIELDS = {
  AlarmTime: ["Alarm began", "报警时间"],
  LaunchTime: ["Alarm began", "报警时间"],
  ResumeTime: ["Alarm ended", "恢复时间"],
  AlarmType: ["Alarm type", "报警类型"],
  AlarmState: ["Alarm state", "报警状态"],
  AlarmDesc: ["Description", "报警描述"],
  HandleState: ["Handling", "处理状态"],
  UId: ["Alarm id", "报警记录 ID"],
  DevType: ["Instrument class", "设备分类"],
  DataTime: ["Time of the data", "数据时间"],
  RestartTime: ["Started at", "开机时间"],
  PolId: ["Instrument", "污染物编码"],
  DevMN: ["Instrument's MN", "设备 MN"],
  VaseNo: ["Bottle", "采样瓶编号"],
  work_mode: ["Work mode", "工作模式"],
  class: ["Station class", "遥测站分类码"],
  step: ["Minutes between samples", "时间步长（分钟）"],
  text: ["Manual entry", "人工置数"],
  future: ["Samples set aside", "未计入的超前数据"],
  ZT: ["Status word", "状态字"],
};

/** The numbers of an ambient-air alarm, as [English, Chinese, tone]. */
export const AIR_ALARMS = {
  AlarmState: { 0: ["Active", "报警中", "bad"], 1: ["Recovered", "已恢复", "good"], 4: ["Ignored", "已忽略", "plain"] },
  AlarmType: {
    0: ["Severe error", "严重错误", "bad"],
    1: ["Error", "错误", "bad"],
    4: ["Important alert", "重要警报", "warn"],
    5: ["Alert", "警报", "warn"],
    8: ["Information", "信息", "info"],
  },
  HandleState: { 0: ["Not handled", "未处理", "plain"], 1: ["Handled", "已处理", "good"] },
};

/** Kinds of record, and the other choices of commands and settings. */
export const VALUES = {
  realtime: ["Realtime", "实时数据"],
  minute: ["Minute", "分钟数据"],
  hour: ["Hour", "小时数据"],
  day: ["Day", "日数据"],
  runtime: ["Running time", "运行时间"],
  status: ["Status", "状态信息"],
  alarm: ["Alarm", "报警"],
  log: ["Log", "日志"],
  qc: ["Quality control", "质控数据"],
  file: ["File", "文件"],
  other: ["Other", "其他"],
  start: ["Start of the period", "时段起点"],
  end: ["End of the period", "时段终点"],
  first: ["The first sample", "第一组数据"],
  last: ["The last sample", "最后一组数据"],
  within: ["A moment in their hour", "所在小时内的时刻"],
  confirmed: ["Self-report, confirmed", "自报确认"],
  login: ["Log in", "登录"],
  logout: ["Log out", "退出登录"],
  "keep-alive": ["Keep alive", "在线保持"],
  both: ["Self-report and polled", "兼容"],
  "self-report": ["Self-report", "自报"],
  polled: ["Polled", "查询/应答"],
  maintenance: ["Maintenance", "调试/维修"],
  rain: ["Rain", "雨量"],
  level: ["Water level", "水位"],
  flow: ["Flow", "流量（水量）"],
  velocity: ["Velocity", "流速"],
  gate: ["Gate position", "闸位"],
  power: ["Power", "功率"],
  energy: ["Energy", "电量"],
  air_pressure: ["Air pressure", "气压"],
  wind: ["Wind", "风速（风向）"],
  weather: ["Weather", "气象"],
  water_temperature: ["Water temperature", "水温"],
  water_pressure: ["Water pressure", "水压"],
  quality: ["Water quality", "水质"],
  soil_moisture: ["Soil moisture", "土壤含水率"],
  evaporation: ["Evaporation", "蒸发量"],
  combined: ["Several together", "综合参数"],
  history: ["Stored history", "固态存储数据"],
  unconfirmed: ["Unconfirmed reports", "内存自报数据"],
  a: ["Machine A", "A 机"],
  b: ["Machine B", "B 机"],
  zero: ["Zero check", "零点检查"],
  span: ["Span check", "跨度检查"],
  precision: ["Precision check", "精密度检查"],
  multipoint: ["Multipoint check", "多点校准"],
};

export const ALARM_RULES = {
  limit: ["Limit exceeded", "超标"],
  constant: ["Constant value", "恒值"],
  zero: ["Zero value", "零值"],
  flagged: ["Invalid data", "数据无效"],
  overdue: ["Overdue", "逾期未报"],
};

export const ALARM_WARNINGS = {
  "unit-unknown": ["The reading has no unit, and was compared as it stands", "数据没有单位，已按原值比较"],
  "unit-doubtful": ["The reading's unit is in doubt", "数据的单位存疑"],
  "rule-removed": ["Cleared because its rule, limit or station was removed", "因规则、限值或站点被删除而解除"],
  "command-refused": ["The rule's command could not be queued", "规则的联动命令未能下发"],
};

export const WINDOWS = { shutdown: ["Shutdown", "停运"], maintenance: ["Maintenance", "维护"] };

export const JOB_STATUSES = {
  running: ["Running", "进行中"],
  cancelling: ["Cancelling", "撤销中"],
  finished: ["Finished", "已结束"],
  cancelled: ["Cancelled", "已撤销"],
};

export const LOSSES = {
  damaged: ["Cannot be read", "无法读取"],
  missing: ["No longer in the store", "已从存储中丢失"],
};

export const COMPONENT_CHANGES = {
  started: ["started", "已启动"],
  stopped: ["stopped", "已停止"],
  restarted: ["restarted", "已重启"],
};

/** The audit log's actions. */
export const ACTIONS = {
  "POST /stations": ["Register stations", "批量登记站点"],
  "PUT /stations/{id}": ["Register or admit a station", "登记或准许站点接入"],
  "PATCH /stations/{id}": ["Change a station's settings", "修改站点设置"],
  "DELETE /stations/{id}": ["Remove or dismiss a station", "删除或忽略站点"],
  "POST /pending/admit": ["Admit stations", "批量准许接入"],
  "DELETE /pending/{id}": ["Dismiss a pending station", "忽略待接入站点"],
  "POST /stations/{id}/commands": ["Send a command", "下发命令"],
  "DELETE /commands/{id}": ["Cancel a command", "撤销命令"],
  "POST /stations/{id}/backfill": ["Fetch gaps", "补采数据"],
  "POST /stations/{id}/windows": ["Enter a shutdown or maintenance", "登记停运或维护"],
  "PUT /stations/{id}/windows/{window}": ["Change a shutdown or maintenance", "修改停运或维护"],
  "DELETE /stations/{id}/windows/{window}": ["Remove a shutdown or maintenance", "删除停运或维护"],
  "POST /jobs": ["Start a job", "发起批量任务"],
  "DELETE /jobs/{id}": ["Cancel a job", "撤销批量任务"],
  "cancel command": ["Cancel a command whose token lost its rights", "令牌权限变更，撤销命令"],
  "cancel job": ["Cancel a job whose token lost its rights", "令牌权限变更，撤销批量任务"],
  "POST /alarms/{id}/acknowledge": ["Acknowledge an alarm", "确认报警"],
  "DELETE /destinations/{name}": ["Give up a backlog", "放弃积压"],
  "POST /destinations/{name}/replay": ["Send records again", "补发数据"],
  "POST /reload": ["Ask for a reload", "请求重新加载配置"],
  reload: ["Reload the configuration", "重新加载配置"],
  "DELETE /store/findings": ["Dismiss the store's warnings", "忽略存储告警"],
  "POST /store/clock": ["Answer for a jump of the clock", "处理时钟跳变"],
};
